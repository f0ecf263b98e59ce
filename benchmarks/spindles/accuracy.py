"""Spindle detection on the DREAMS excerpts, beside YASA.

    JAXSSM_DATA=... python -m benchmarks spindles.accuracy [PART ...]

The parts are those of `PARTS`; all run by default.
The truth is the union of two scorers over the first 1000 s of five excerpts.
"""

import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy import signal
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold

from benchmarks import data_folder
from jaxssm.io import computing
from jaxssm.simulate import sleep_eeg
from jaxssm.workflows.spindles import LatticeClassifier, SpindleDetector, detect_spindles
from jaxssm.workflows.spindles._events import coverage, event_f1, matched
from jaxssm.workflows.spindles._settings import SETTINGS
from jaxssm.workflows.spindles.features._lattice import lattice_features
from jaxssm.workflows.spindles.training._seeds import seed_events

SCORED, FOLDS = 1000, 6
THRESHOLDS = (0.1, 0.2, 0.35, 0.5, 0.7, 0.9)
BRIEF = {"chains": 2, "warmup": 300, "draws": 30}  # for the costliest parts


class Excerpt(NamedTuple):
    eeg: np.ndarray
    sfreq: float
    marks: np.ndarray


def excerpts(truth: str = "union") -> list[Excerpt]:
    found = []
    for number in range(1, 6):
        file = np.load(data_folder() / "sleep" / f"excerpt{number}.npz")
        sfreq, union = float(file["sfreq"]), file[truth][file[truth][:, 0] < SCORED]
        marks = np.column_stack([union[:, 0], union.clip(max=SCORED)[:, 1] - union[:, 0]])
        found.append(Excerpt(file["eeg"][: round(SCORED * sfreq)].astype(float), sfreq, marks))
    return found


def spans(events: pd.DataFrame) -> np.ndarray:
    return events[["onset", "duration"]].to_numpy()


def show(name: str, scores: list[float]) -> None:
    print(f"{name:52}{np.mean(scores):6.3f}   {' '.join(f'{x:.2f}' for x in scores)}", flush=True)


def folds() -> Iterator[tuple[float, float]]:
    return itertools.pairwise(np.linspace(0, SCORED, FOLDS + 1))


def centered_in(events: np.ndarray, start: float, end: float) -> np.ndarray:
    centers = events[:, 0] + events[:, 1] / 2
    return (centers >= start) & (centers < end)


def fit_outside(
    detector: SpindleDetector, one: Excerpt, start: float, end: float
) -> SpindleDetector:
    """Fit with neither the signal nor the marks of the stretch that will be tested."""
    training = one.eeg.copy()
    training[..., round(start * one.sfreq) : round(end * one.sfreq)] = np.nan
    return detector.fit([training], [one.marks[~centered_in(one.marks, start, end)]], one.sfreq)


def cross_validate(one: Excerpt, **options: object) -> tuple[float, float, float, float]:
    """Event F1, and the segments' AUC, accuracy, and accuracy of always answering no."""
    events, chances = [], []
    for start, end in folds():
        detector = fit_outside(SpindleDetector(**options), one, start, end)
        found = spans(detector.detect(one.eeg, one.sfreq, sleeper=0))
        events.append(found[centered_in(found, start, end)])
        chance = detector.probability(one.eeg, one.sfreq)
        chances.append(chance[chance["time"].between(start, end, "left")])
    chance = pd.concat(chances)
    truth = coverage(one.marks, chance["time"].to_numpy(), 0.625) > 0.5
    return (
        event_f1(np.concatenate(events), one.marks),
        roc_auc_score(truth, chance["probability"]),
        np.mean((chance["probability"] > 0.5) == truth),
        1 - truth.mean(),
    )


def within(setting: str = "default", **options: int) -> None:
    scores = zip(
        *(cross_validate(one, setting=setting, **options) for one in excerpts()), strict=True
    )
    names = "event F1", "segment AUC", "accuracy", "accuracy of always no"
    for name, values in zip(names, scores, strict=True):
        show(f"{setting} setting, within subject: {name}", list(values))


def scored_fits(name: str, fit: Callable[[Excerpt, list[Excerpt]], SpindleDetector]) -> None:
    """Event F1, mixing and time; precision against recall; and the probabilities' reliability."""
    everyone, rows, tables, curve = excerpts(), [], [], {}
    for one in everyone:
        start = time.perf_counter()
        detector = fit(one, [other for other in everyone if other is not one])
        events, seconds = detector.detect(one.eeg, one.sfreq), time.perf_counter() - start
        r_hat = max(value for value, _ in detector.posterior_.diagnostics().values())
        rows.append((event_f1(spans(events), one.marks), r_hat, seconds))
        for threshold in THRESHOLDS:
            detector.threshold = threshold
            events = detector.detect(one.eeg, one.sfreq)
            events["marked"] = matched(spans(events), one.marks)
            curve.setdefault(threshold, []).append(events)
        tables.append(curve[THRESHOLDS[0]][-1])
    for label, values in zip(("event F1", "R-hat", "seconds"), np.transpose(rows), strict=True):
        show(f"{name}: {label}", list(values))
    marks = sum(len(one.marks) for one in everyone)
    for threshold, parts in curve.items():
        hits = pd.concat(parts)["marked"]
        print(f"  above {threshold}: precision {hits.mean():.2f}, recall {hits.sum() / marks:.2f}")
    table = pd.concat(tables)
    bins = table.groupby(pd.cut(table["probability"], np.linspace(0, 1, 6)), observed=True)
    print(
        bins.agg(
            events=("marked", "size"), given=("probability", "mean"), marked=("marked", "mean")
        ).round(2)
    )


def left_out() -> None:
    def fit(_: Excerpt, others: list[Excerpt]) -> SpindleDetector:
        signals, rates, marks = zip(*others, strict=True)
        return SpindleDetector().fit(signals, marks, rates)

    scored_fits("subject left out", fit)


def unlabelled() -> None:
    scored_fits("no labels", lambda one, _: SpindleDetector().fit([one.eeg], None, one.sfreq))


def evidence() -> None:
    """What each kind of evidence adds in the upper level, with the subject left out."""
    everyone, rows = excerpts(), {}
    ready = [
        SpindleDetector()._prepare(*x[:2], None, None, None).marked({"": [x.marks]}, None)
        for x in everyone
    ]
    sets = {
        "the chain's probability alone": ((0, 0, 0, 0, 0, 1), 0),
        "band power alone": ((1, 1, 1, 0, 0, 0), 1.25),
        "band power and surroundings": SETTINGS["default"].marking,
    }
    for n, one in enumerate(ready):
        others = ready[:n] + ready[n + 1 :]
        detector = SpindleDetector()._fit(others)
        labels = [detector._chain.labels(other, False) for other in others]
        for name, marking in sets.items():
            with mock.patch.dict(SETTINGS, default=replace(SETTINGS["default"], marking=marking)):
                detector._fit_marking(others, labels)
            rows.setdefault(name, []).append(event_f1(spans(detector._detect(one)[0]), one.marks))
    for name, scores in rows.items():
        show(name, scores)


def scorers() -> None:
    """Both scorers by name, with the subject left out."""
    names, rows = ("scorer1", "scorer2"), {}
    everyone = list(zip(*map(excerpts, names), strict=True))
    for n, test in enumerate(everyone):
        others = everyone[:n] + everyone[n + 1 :]
        signals, rates, _ = zip(*(pair[0] for pair in others), strict=True)
        marks = [{name: x.marks for name, x in zip(names, pair, strict=True)} for pair in others]
        detector = SpindleDetector().fit(signals, marks, rates)
        strictness = detector.posterior_.summaries["strictness"].mean(axis=(0, 1))
        for name, one, strict in zip(names, test, strictness, strict=True):
            found = spans(detector.detect(one.eeg, one.sfreq, scorer=name))
            rows.setdefault(f"{name}: event F1", []).append(event_f1(found, one.marks))
            rows.setdefault(f"{name}: strictness", []).append(strict)
        rows.setdefault("one against the other", []).append(event_f1(*(x.marks for x in test)))
    for name, scores in rows.items():
        show(name, scores)


def classifier() -> None:
    """Segments of 0.625 s at 102.4 Hz. Each half of an excerpt trains for the other."""
    rows: dict[str, list[float]] = {"LatticeClassifier": [], "logistic regression": []}
    for one in excerpts():
        X = signal.resample(one.eeg, round(SCORED * 102.4)).reshape(-1, 1, 64)
        y = coverage(one.marks, 0.625 * (np.arange(len(X)) + 0.5), 0.625) > 0.5
        with computing():
            plain = lattice_features(X[:, 0], 3)[0].means
        chances = np.empty((2, len(X)))
        for train, test in KFold(2).split(X):
            fitted = LatticeClassifier(**BRIEF).fit(X[train], y[train])
            chances[0, test] = fitted.predict_proba(X[test])[:, 1]
            fitted = LogisticRegression().fit(plain[train], y[train])
            chances[1, test] = fitted.predict_proba(plain[test])[:, 1]
        for scores, chance in zip(rows.values(), chances, strict=True):
            scores.append(roc_auc_score(y, chance))
    for name, scores in rows.items():
        show(f"{name}: segment AUC", scores)


def peers() -> None:
    import yasa

    def run_yasa(one: Excerpt, **thresholds: float) -> np.ndarray:
        eeg, sfreq = one.eeg, one.sfreq
        if sfreq < 100:  # YASA's broad band reaches 30 Hz.
            eeg, sfreq = signal.resample_poly(eeg, 100, round(sfreq)), 100
        defaults = {"rel_pow": 0.2, "corr": 0.65, "rms": 1.5}
        found = yasa.spindles_detect(eeg, sfreq, thresh=defaults | thresholds, verbose="critical")
        return np.empty((0, 2)) if found is None else found.summary()[["Start", "Duration"]].values

    everyone = excerpts()
    windows = [SpindleDetector()._prepare(*x[:2], None, None, None).windows for x in everyone]
    rule = [event_f1(seed_events(w), x.marks) for w, x in zip(windows, everyone, strict=True)]
    show("the seed rule alone", rule)
    show("YASA's defaults", [event_f1(run_yasa(x), x.marks) for x in everyone])
    grid = [
        {"rel_pow": power, "corr": correlation, "rms": rms}
        for power in (0.02, 0.05, 0.1, 0.15, 0.2)
        for correlation in (0.5, 0.65)
        for rms in (1.5, 2.0, 2.5)
    ]
    found = [[run_yasa(x, **thresholds) for thresholds in grid] for x in everyone]
    table = np.array(
        [[event_f1(e, x.marks) for e in row] for row, x in zip(found, everyone, strict=True)]
    )
    best = [np.delete(table, n, axis=0).mean(axis=0).argmax() for n in range(len(table))]
    show("YASA tuned, subject left out", list(table[range(len(table)), best]))
    scores = []
    for row, one in zip(found, everyone, strict=True):
        kept = []
        for fold in folds():
            marks = one.marks[~centered_in(one.marks, *fold)]
            chosen = row[np.argmax([event_f1(e[~centered_in(e, *fold)], marks) for e in row])]
            kept.append(chosen[centered_in(chosen, *fold)])
        scores.append(event_f1(np.concatenate(kept), one.marks))
    show("YASA tuned, within subject", scores)


def three_sensors(one: Excerpt, rng: np.random.Generator) -> np.ndarray:
    """DREAMS scores one channel. Each copy gets background of its own, at half the excerpt's."""
    extra, _ = sleep_eeg(SCORED, one.sfreq, channels=3, density=0, seed=rng.integers(2**31))
    band = signal.butter(4, (11, 16), "bandpass", fs=one.sfreq, output="sos")
    ours, theirs = (np.median(np.abs(signal.sosfilt(band, x))) for x in (one.eeg, extra))
    return one.eeg + extra * ours / theirs / 2


def drown(sensors: np.ndarray, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """White noise at ten times the signal's deviation, in one sensor for 50 s of every 100."""
    noisy, during = sensors.copy(), np.arange(sensors.shape[1]) / sfreq % 100 < 50
    noisy[0, during] += 10 * sensors[0].std() * rng.normal(size=during.sum())
    return noisy


def fusion() -> None:
    """Each half of an excerpt trains for the other."""
    rows: dict[str, list[float]] = {}
    halves = (0, SCORED / 2), (SCORED / 2, SCORED)
    for number, one in enumerate(excerpts()):
        rng = np.random.default_rng(number)
        sensors = {"clean": three_sensors(one, rng)}
        sensors["drowned"] = drown(sensors["clean"], one.sfreq, rng)
        found: dict[str, list[np.ndarray]] = {}
        for uncertainty, trained, half in itertools.product((True, False), sensors, halves):
            detector = SpindleDetector(uncertainty=uncertainty, **BRIEF)
            fit_outside(detector, one._replace(eeg=sensors[trained]), *half)
            for tested in dict.fromkeys([trained, "drowned"]):
                events = spans(detector.detect(sensors[tested], one.sfreq))
                name = f"{'fusion' if uncertainty else 'point estimates'}: {trained} to {tested}"
                found.setdefault(name, []).append(events[centered_in(events, *half)])
        for name, parts in found.items():
            rows.setdefault(name, []).append(event_f1(np.concatenate(parts), one.marks))
    for name, scores in rows.items():
        show(name, scores)


def invariance() -> None:
    """Without labels, so that the sampling is repeated too. F1 is against the events at 200 Hz."""
    rows: dict[str, list[float]] = {}
    for one in (x for x in excerpts() if x.sfreq == 200):
        reference = spans(detect_spindles(one.eeg, 200))
        volts = spans(detect_spindles(one.eeg * 1e-6, 200))
        rows.setdefault("identical in volts", []).append(float(np.array_equal(volts, reference)))
        reseeded = spans(detect_spindles(one.eeg, 200, seed=1))
        rows.setdefault("agreement with another seed", []).append(event_f1(reseeded, reference))
        for rate in (100, 256):
            found = spans(detect_spindles(signal.resample_poly(one.eeg, rate, 200), rate))
            rows.setdefault(f"agreement at {rate} Hz", []).append(event_f1(found, reference))
    for name, scores in rows.items():
        show(name, scores)


def empty() -> None:
    quiet = [len(detect_spindles(sleep_eeg(600, density=0, seed=n)[0], 100)) for n in range(100)]
    print(f"simulated, no spindles: {np.count_nonzero(quiet)} of 100 ten-minute runs give events")
    for height in (25, 100):
        noise = np.random.default_rng(0).normal(0, height, (5, 60_000))
        noise *= np.arange(60_000) % 2000 < 100
        counts = [
            len(detect_spindles(sleep_eeg(600, density=0, seed=n)[0] + bursts, 100))
            for n, bursts in enumerate(noise)
        ]
        print(f"the same, with 30 one-second bursts of {height} µV white noise: {counts} events")
    folder = data_folder()
    for file in [folder / "eeg/S001R02.edf", *sorted(folder.glob("motor-imagery/*R04.edf"))]:
        print(f"awake, {file.name}: {len(detect_spindles(file))} events", flush=True)


PARTS: dict[str, Callable[[], None]] = {
    "peers": peers,
    "unlabelled": unlabelled,
    "left-out": left_out,
    "evidence": evidence,
    "scorers": scorers,
    "classifier": classifier,
    "within": lambda: within(**BRIEF),
    "chapter": lambda: within("chapter", **BRIEF),
    "fusion": fusion,
    "invariance": invariance,
    "empty": empty,
}


def main() -> None:
    print(f"{'':52}  mean   each excerpt")
    for part in sys.argv[1:] or PARTS:
        with warnings.catch_warnings(record=True, action="always") as caught:
            PARTS[part]()
        if unmixed := sum("not mixed" in str(warning.message) for warning in caught):
            print(f"({unmixed} of these fits warned of their chains)", flush=True)


if __name__ == "__main__":
    main()
