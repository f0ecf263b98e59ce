"""What papers report: `python -m benchmarks decomposition.summary [exponent|real|coverage|mu]`.

`real` and `mu` read the recordings in the folder that JAXSSM_DATA names.
"""

import functools
import itertools
import sys
import warnings

import mne
import numpy as np
import pandas as pd
import scipy.signal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline
from specparam import SpectralModel

import jaxssm
from benchmarks.cleaning.cases import DATA
from benchmarks.cleaning.field import recordings

RATE = 160


def simulated(rng, exponent, knee, alpha, shape, channels=4, seconds=60):
    """Mixed aperiodic sources, and peaks 10 and 5 dB above them, at alpha and twice that."""
    hertz = np.fft.rfftfreq(seconds * RATE, 1 / RATE)

    def shaped(density, rows):
        white = np.fft.rfft(rng.standard_normal((rows, seconds * RATE)))
        return np.fft.irfft(white * np.sqrt(density))

    density = 1 / (knee**exponent + hertz**exponent)
    mixing = np.eye(channels) + 0.6 / channels**0.5 * rng.standard_normal((channels, channels))
    x = mixing @ shaped(density, channels)
    for pitch, width, height in ((alpha, 1.5, 9), (2 * alpha, 3, 2)):
        away = (2 * (hertz - pitch) / width) ** 2
        peak = 1 / (1 + away) if shape == "Lorentzian" else 2**-away
        peak *= height * np.interp(pitch, hertz, density)
        x += np.outer(rng.uniform(0.5, 1.5, channels), shaped(peak, 1))
    return x


def by_specparam(x, rate, mode):
    hertz, power = scipy.signal.welch(x, rate, nperseg=round(4 * rate))
    model = SpectralModel(
        aperiodic_mode=mode, peak_width_limits=(1, 8), max_n_peaks=6, verbose=False
    )
    found = []
    for row in power:
        model.fit(hertz, row, (2, 40))
        found.append(model.get_params("aperiodic")[-1])
    return np.nanmedian(found)


def exponent():
    rows = []
    sizes, shapes = ((4, 60), (19, 120)), ("Lorentzian", "Gaussian")
    cases = itertools.product(sizes, shapes, (1, 2, 2.5), (1, 4, 8))
    for seed, (size, shape, truth, knee) in enumerate(cases):
        x = simulated(np.random.default_rng([2, seed]), truth, knee, 10, shape, *size)
        ours = abs(jaxssm.decompose(x, RATE, switching=False).summary["exponent"] - truth)
        theirs = abs(by_specparam(x, RATE, "knee") - truth)
        rows.append(
            {"channels": size[0], "jaxssm": ours, "specparam": theirs}
            | {"within 0.1": ours <= 0.1, "nearer": ours <= theirs}
        )
    print(pd.DataFrame(rows).groupby("channels").agg(["mean", "max"]).round(3).to_string())


def real():
    rows = []
    for raw, _ in itertools.chain(recordings("rest"), recordings("tidy")):
        found, given = jaxssm.decompose(raw), (raw.get_data(), raw.info["sfreq"])
        cleaned = found.apply(raw, ["artefacts", "line"]).get_data(), given[1]
        rows.append(
            {"no knee": found.background.exponent.median()}
            | {"specparam, raw": by_specparam(*given, "fixed")}
            | {"specparam, cleaned": by_specparam(*cleaned, "fixed")}
            | {name: found.summary[name] for name in ("exponent", "knee")}
            | {"specparam, cleaned, knee": by_specparam(*cleaned, "knee")}
        )
    print(pd.DataFrame(rows).round(2).to_string())


def coverage():
    covered = []
    for seed in range(100):
        rng = np.random.default_rng([1, seed])
        x = simulated(rng, 1.5, 1, alpha := rng.uniform(8.5, 12), "Lorentzian")
        said = jaxssm.decompose(x, RATE, switching=False).summary
        covered.append((said["alpha_peak_low"] or np.inf) < alpha < (said["alpha_peak_high"] or 0))
    print(f"The 90% limits hold the true peak in {sum(covered)} of {len(covered)} minutes.")


def mu():
    """The imagined hand, from the power of two shared rhythms that were found without labels."""
    files = [sorted(DATA.glob(f"motor-imagery/S00{n}R*.edf")) for n in range(1, 7)]
    raws = [mne.concatenate_raws([mne.io.read_raw(x, preload=True) for x in own]) for own in files]
    rows = []
    for raw, found in zip(raws, jaxssm.decompose_many(raws, shared=True), strict=True):
        cues = mne.events_from_annotations(raw, {"T1": 0, "T2": 1})[0]
        cut = functools.partial(mne.Epochs, events=cues, tmin=0.5, tmax=3.5, baseline=None)
        table, hands = found.power(cut(raw, preload=True)), cues[:, 2]
        powers = table.pivot(index="trial", columns="source", values="power")
        own = found.rhythms[found.rhythms.name.str.endswith("mu")]
        trials = cut(raw.copy().filter(8, 30)).get_data()
        runs = np.arange(len(hands)) * 3 // len(hands)
        score = functools.partial(cross_val_score, y=hands, groups=runs, cv=LeaveOneGroupOut())
        rows.append(
            {f"{x.name}: reliability": x.reliability for x in own.itertuples()}
            | {"mu": score(LDA(), powers[own.source].to_numpy()).mean()}
            | {"CSP": score(make_pipeline(mne.decoding.CSP(4, "oas"), LDA()), trials).mean()}
        )
        print(
            ", ".join(
                f"{x.name or x.channel} {x.frequency:.1f}" for x in found.rhythms.itertuples()
            )
        )
    print(pd.DataFrame(rows).round(2), pd.DataFrame(rows).mean().round(3), sep="\n")


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    experiments = {run.__name__: run for run in (exponent, real, coverage, mu)}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
