"""Beat detection against the ECG, and its calibration on the simulator.

JAXSSM_DATA=... python -m benchmarks beats.accuracy [real] [simulated] [empty]
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd
from scipy.signal import butter, find_peaks, lfilter, sosfiltfilt

import jaxssm
from benchmarks.beats.protocol import interval_errors, nearest, recordings
from jaxssm import bcg, simulate
from jaxssm.io import computing
from jaxssm.workflows.beats._detect import CHAINS, DRAWS, as_measured, waveform_beats
from jaxssm.workflows.beats._rhythm import as_marked, heart_beats
from jaxssm.workflows.beats._signal import Signal
from jaxssm.workflows.beats._summary import posterior_table

SCATTERS = (0.02, 0.04)
MARKINGS = (0.0, 0.7, 1.0, 1.3, 1.6, 2.0, 2.5)  # ms


def pick_peaks(signal: np.ndarray, sfreq: float, reference: np.ndarray) -> np.ndarray:
    """The errors of a band-pass peak picker, with the band and polarity that suit it best."""
    trials = []
    for band in ((1, 10), (2, 15), (5, 30), (10, 40)):
        wave = sosfiltfilt(butter(2, band, "band", fs=sfreq, output="sos"), signal)
        for sign in (1, -1):
            peaks = find_peaks(sign * wave, distance=0.5 * sfreq)[0] / sfreq
            trials.append(interval_errors(peaks, reference)[0])
    return max(trials, key=lambda errors: np.sum(np.abs(errors) <= 0.03))


def scored(
    draws: np.ndarray, marking: float, joined: np.ndarray, reference: np.ndarray
) -> pd.DataFrame:
    marked = as_marked(jax.random.key(2), draws, marking)
    table = posterior_table(draws, marked, CHAINS, joined)
    errors, index = interval_errors(table["time"].to_numpy(), reference)
    own = table.reindex(np.where(np.isnan(errors), -1, index)).reset_index()
    true, low, high = own["interval"] - errors, own["interval_low"], own["interval_high"]
    outside = np.maximum(np.maximum(low - true, true - high), 0)
    steps = np.diff(np.where(joined[1:], np.diff(marked), np.nan))
    return own.assign(
        error=errors,
        covered=(outside == 0).where(outside.notna()),
        width=high - low,
        rmssd=np.median(np.sqrt(np.nanmean(steps**2, axis=1))),
    )


def summary(rows: pd.DataFrame) -> pd.Series:
    error = 1000 * rows["error"].abs()
    return pd.Series(
        {
            "within 30 ms": 100 * (error <= 30).mean(),
            "mean error": error.mean(),
            "median": error.median(),
            "covered": 100 * rows["covered"].astype(float).mean(),
            "width": 1000 * rows["width"].median(),
            "R-hat > 1.1": 100 * (rows["r_hat"].dropna() > 1.1).mean(),
        }
    )


def real() -> None:
    """The delay's scatter and the ECG's marking error come from the other subjects."""
    everyone, tables = list(recordings()), {}
    with computing():
        for name, values, sfreq, reference in everyone:
            signal, tables[name] = Signal(values, sfreq), {}
            found = waveform_beats(signal, (CHAINS, DRAWS), jax.random.key(0), lambda _: None)
            measured = as_measured(signal, *found)
            for scatter in SCATTERS:
                draws = heart_beats(
                    jax.random.key(1), measured, bcg.Delay(scatter), (CHAINS, DRAWS)
                )
                for marking in MARKINGS:
                    tables[name][scatter, marking] = scored(
                        draws, marking, measured.joined, reference
                    )
    rows, chosen = {}, []
    for name, values, sfreq, reference in everyone:
        others = [each for other, each in tables.items() if other != name]
        best = min(
            tables[name], key=lambda x: sum(abs(each[x]["covered"].mean() - 0.9) for each in others)
        )
        chosen.append(own := tables[name][best])
        start = jaxssm.detect_beats(values, sfreq, sample=False).times
        rows[name] = dict(summary(own)) | {
            "scatter, %": 100 * best[0],
            "marking": best[1],
            "RMSSD": 1000 * own["rmssd"].iloc[0],
            "the ECG's": 1000 * np.sqrt(np.mean(np.diff(reference, 2) ** 2)),
            "start alone": 100 * np.mean(np.abs(interval_errors(start, reference)[0]) <= 0.03),
            "peak picker": 100 * np.mean(np.abs(pick_peaks(values, sfreq, reference)) <= 0.03),
        }
    table, sizes = pd.DataFrame(rows).T, [len(own) for own in chosen]
    peers = {x: np.average(table[x], weights=sizes) for x in ("start alone", "peak picker")}
    table.loc["all"] = dict(summary(pd.concat(chosen))) | peers
    print(table.round(1).to_string())


def simulated(first_seed: int = 200) -> None:
    print("arrhythmia, noise: share covered by the 90% interval; RMS error and deviation in ms")
    for arrhythmia in (0.05, 0.2):
        for noise in (0.1, 0.2, 0.4):
            rows = []
            for seed in range(first_seed, first_seed + 3):
                truth = simulate.bcg(156, arrhythmia=arrhythmia, noise=noise, seed=seed)
                found = jaxssm.detect_beats(truth.signal, truth.sfreq)
                lengths = np.append(np.diff(truth.beats), np.nan)
                rows.append(found.table.assign(true=lengths[nearest(truth.beats, found.times)]))
            table = pd.concat(rows).dropna()
            covered = table["true"].between(table["interval_low"], table["interval_high"]).mean()
            error = 1000 * np.sqrt(np.mean((table["true"] - table["interval"]) ** 2))
            sd = 1000 * table["interval_sd"].median()
            print(f"{arrhythmia}, {noise}: {covered:.1%} of {len(table)}; {error:.2f}, {sd:.2f}")


def empty() -> None:
    rng, invented, total = np.random.default_rng(0), 0, 0
    for seconds in (10, 15, 30, 60, 200):
        for sfreq, pole in ((30, 0), (50, 0.5), (100, 0), (250, 0.98)):
            noise = lfilter([1], [1, -pole], rng.normal(size=seconds * sfreq))
            with warnings.catch_warnings(action="ignore"):
                invented += len(jaxssm.detect_beats(noise, sfreq, sample=False).times)
            total += seconds
    print(f"{invented} beats in {total} s of noise")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("real", "simulated", "empty"):
        {"real": real, "simulated": simulated, "empty": empty}[part]()
