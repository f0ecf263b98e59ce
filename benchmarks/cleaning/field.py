"""Cleaning other laboratories' EEG: `python -m benchmarks cleaning.field [added|strength|own]`.

It reads the recordings in the folder that JAXSSM_DATA names. The manual gives the protocols.
"""

import sys
import warnings

import mne
import numpy as np
import pandas as pd
import scipy.signal
import scipy.stats

import jaxssm
from benchmarks.cleaning import peers
from benchmarks.cleaning.cases import DATA, addition, as_raw, band_pass, decibels, montage
from benchmarks.cleaning.troubles import EVENTS, TROUBLES

OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}
KINDS = "nothing", "eyes", "muscle", *TROUBLES, "all", *EVENTS


def recordings(name):
    for file in sorted(DATA.glob(f"field/{name}-*.npz")):
        z = dict(np.load(file))
        raw = as_raw(z["eeg"].astype(float), z["names"].tolist(), float(z["sfreq"]))
        yield raw.set_montage("standard_1005"), z


def seen(x):
    """Against the average of the channels, since some peers re-reference."""
    return band_pass(x - x.mean(axis=0), 1, 45)[:, 160:-160]


def scores(kind, cleaners):
    """For each method, the mean over five people."""
    names, rows = montage(19)[1], []
    for n, (raw, _) in enumerate(recordings("tidy")):
        rng = np.random.default_rng([n, KINDS.index(kind)])
        truth = raw.get_data([OLD_NAMES.get(name, name) for name in names]) * 1e6
        truth += 0.5 * rng.standard_normal(truth.shape)
        info = as_raw(truth, names).set_montage("standard_1005").info
        size, added = np.median(band_pass(truth, 1, 45).std(axis=1)), 0 * truth
        for part in {"nothing": (), "all": ("eyes", "muscle", *TROUBLES)}.get(kind, [kind]):
            make = (TROUBLES | EVENTS).get(part)
            added += size * make(info, rng) if make else addition(n % 3, 19, part)
        dirty, added = mne.io.RawArray((truth + added) / 1e6, info), seen(added)
        errors = {k: seen(x * 1e6 - truth) for f in cleaners for k, x in f(dirty).items()}

        def score(error, truth=truth, added=added):
            if kind in EVENTS:
                return np.sum(error * added) / np.sum(added**2)
            harm = kind == "nothing"
            return max(decibels(error, seen(truth)), -40) if harm else -decibels(error, added)

        rows.append({method: score(error) for method, error in errors.items()})
    return pd.DataFrame(rows).mean()


def ours(raw):
    return {"jaxssm": jaxssm.clean(raw).get_data()}


def added():
    table = pd.DataFrame({kind: scores(kind, (ours, peers.after_prep)) for kind in KINDS})
    print(
        "Harm and error removed in dB; share of brain events kept",
        table.T.round(2).to_string(),
        sep="\n",
    )


def strength():
    def each(raw):
        return {x: jaxssm.clean(raw, strength=x).get_data() for x in (0.25, 0.5, 1, 2, 4)}

    print(
        pd.DataFrame({kind: scores(kind, [each]) for kind in ("nothing", "all", "spikes")}).round(2)
    )


def blinks_left(before, after, rate):
    """The blink-locked average of a course, after over before, in dB."""
    before, after = band_pass([before, after], 1, 15, rate)
    half, least = round(rate / 2), 5 * scipy.stats.median_abs_deviation(before, scale="normal")
    peaks = scipy.signal.find_peaks(before[half:-half], least, distance=half)[0]
    index = peaks[:, None] + np.arange(2 * half)
    return decibels(after[index].mean(0), before[index].mean(0)) if len(peaks) >= 8 else np.nan


def children(y, x, z):
    def t_of(pz):
        epochs = band_pass(pz, 0.1, 30, 250)[z["onsets"][:, None] + np.arange(-50, 175)]
        sizes, hit = epochs[:, 125:].mean(1) - epochs[:, :50].mean(1), z["digits"] == z["target"]
        return scipy.stats.ttest_ind(sizes[hit], sizes[~hit], equal_var=False).statistic

    return {"blinks left": blinks_left(-y[2], -x[2], 250), "change of t": t_of(x[2]) - t_of(y[2])}


def rest(y, x, z):
    names, rate = z["names"].tolist(), float(z["sfreq"])
    front, back = ([names.index(n) for n in pair] for pair in (("Fp1", "Fp2"), ("O1", "O2")))
    y, x = (each - each.mean(axis=0) for each in (y, x))
    alpha = decibels(*band_pass([x[back], y[back]], 8, 13, rate))
    return {"blinks left": blinks_left(y[front].sum(0), x[front].sum(0), rate), "alpha": alpha}


def clinic(y, x, z):
    y, x = band_pass([y - y.mean(axis=0), x - x.mean(axis=0)], 1, 20, 200)[..., 4000:6000]
    return {"pattern kept": np.sum(x * y) / np.sum(y**2)}


def own():
    """Medians over the recordings, with their own artefacts."""
    for measure in (children, rest, clinic):
        cleaners, rows = (
            (ours, peers.high_passed_asr if measure is children else peers.after_prep),
            [],
        )
        for raw, z in recordings(measure.__name__):
            results = {method: x for clean in cleaners for method, x in clean(raw).items()}
            rows += [{"method": k} | measure(raw.get_data(), x, z) for k, x in results.items()]
        print(measure.__name__, pd.DataFrame(rows).groupby("method").median().round(2), sep="\n")


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    experiments = {run.__name__: run for run in (added, strength, own)}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
