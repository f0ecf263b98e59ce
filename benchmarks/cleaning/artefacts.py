"""Removing artefacts.

python -m benchmarks cleaning.artefacts [known|unusual|sleep|blinks|muse|heart]

It reads the recordings in the folder that JAXSSM_DATA names. The manual gives the protocols.
"""

import itertools
import sys
import warnings

import mne
import numpy as np
import pandas as pd
import scipy.signal

import jaxssm
from benchmarks.cleaning import peers
from benchmarks.cleaning.cases import (
    DATA,
    MONTAGES,
    SFREQ,
    addition,
    as_raw,
    background,
    band_pass,
    cases,
    decibels,
)
from jaxssm.io import electrode_places, read_recording

EEGLAB_NAMES = (
    "Fpz EOG1 F3 Fz F4 EOG2 FC5 FC1 FC2 FC6 T7 C3 C4 Cz T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 PO7 PO3 "
    "POz PO4 PO8 O1 Oz O2"
)


def ours(raw):
    return {"jaxssm": jaxssm.clean(raw).get_data()}


def every_second(case, channels):
    """The case's own blinks, set down again about once a second."""
    added, rng = addition(case, channels, "eyes"), np.random.default_rng(case)
    frontal = addition(case, 1, "eyes")[0]
    peaks = scipy.signal.find_peaks(frontal[40:-120], frontal.max() / 2, distance=SFREQ // 2)[0]
    busy, taper = np.zeros_like(added), scipy.signal.windows.tukey(SFREQ, 0.3)
    for at in np.arange(0, len(frontal) - 2 * SFREQ, SFREQ) + rng.integers(0, 50, 58):
        busy[:, at : at + SFREQ] += added[:, rng.choice(peaks) + np.arange(SFREQ)] * taper
    return busy


ADDITIONS = {
    "eyes": lambda case, channels: addition(case, channels, "eyes"),
    "muscle": lambda case, channels: addition(case, channels, "muscle"),
    "harm": lambda case, channels: 0,
    "every second": every_second,
    "faint": lambda case, channels: addition(case, channels, "eyes") / 3,
}


def known(montages=tuple(MONTAGES), kinds=("eyes", "muscle", "harm")):
    rows = []
    for channels, case, kind in itertools.product(montages, range(3), kinds):
        (truth, names), scored = background(case, channels), cases()["scored"][case]
        added = ADDITIONS[kind](case, channels)
        raw = as_raw(truth + added, names)
        for clean in (ours, peers.ica, peers.asr, peers.wavelet):
            for method, cleaned in clean(raw).items():
                error = band_pass(cleaned * 1e6 - truth, 1, 45)[:, scored]
                reference = band_pass(truth if kind == "harm" else added, 1, 45)[:, scored]
                # A case that is left untouched would make any mean infinite.
                score = max(decibels(error, reference), -40) * (1 if kind == "harm" else -1)
                rows.append({"method": method, "kind": kind, "channels": channels, "dB": score})
    table = pd.DataFrame(rows).pivot_table("dB", "method", ["kind", "channels"])
    print("Error removed, and harm, in dB", table.round(1).to_string(), sep="\n")


def unusual():
    known((1, 4, 8, 19), ("every second", "faint"))


def sleep():
    for file in sorted(DATA.glob("*/excerpt[1-5].npz")):
        x, rate = np.load(file)["eeg"].astype(float), float(np.load(file)["sfreq"])
        both = jaxssm.clean(x, rate), x
        changes = [decibels(*band_pass(both, *band, rate)) for band in ((0.5, 4), (11, 16))]
        print(f"{file.stem}: 0.5-4 Hz {changes[0]:+.3f} dB, 11-16 Hz {changes[1]:+.3f} dB")


def blinks():
    """The floor is the cleaned average with every other blink flipped: the EEG that N leaves."""
    unnamed = read_recording(DATA / "eeg/test_raw.set")
    named = unnamed.copy().rename_channels(
        dict(zip(unnamed.ch_names, EEGLAB_NAMES.split(), strict=True))
    )
    recordings = {
        "test_raw, unnamed": (unnamed, 1, 3),
        "test_raw, named": (named.drop_channels(["EOG1", "EOG2"]), 1, 3),
        "openbci": (read_recording(DATA / "eeg/openbci-raw.txt"), -1, 2),
    }
    rows = {}
    for name, (raw, sign, occipital) in recordings.items():
        found, rate = jaxssm.decompose(raw), round(raw.info["sfreq"])
        both = np.stack([found.apply(raw, "artefacts").get_data(), raw.get_data()])
        slow = band_pass(both, 1, 15, rate)
        peaks = scipy.signal.find_peaks(sign * slow[1, 0], 100e-6, distance=rate // 5)[0]
        peaks = peaks[
            (peaks > 2 * rate) & (peaks < raw.n_times - 6 * rate)
        ]  # no knocks at the ends
        epochs = slow[..., peaks[:, None] + np.arange(-rate // 5, 3 * rate // 10)]
        after, before = epochs.mean(axis=2)
        floor = (epochs[0] * (-1) ** np.arange(len(peaks))[:, None]).mean(axis=1)
        rows[name] = {
            "blinks": len(peaks),
            "frontal": decibels(after[0], before[0]),
            "all channels": decibels(after, before),
            "their floor": decibels(floor, before),
            "alpha": decibels(*band_pass(both[:, -occipital:], 8, 13, rate)),
        }
        marks = found.annotations[found.annotations.description == "muscle"]
        print(name, found, f"muscle for {marks.duration.sum():.0f} s")
    print("Change in dB", pd.DataFrame(rows).T.round(2), sep="\n")


def muse():
    rows = {}
    for file in sorted((DATA / "muse").glob("*.csv")):
        table = pd.read_csv(file)
        raw = as_raw(table.to_numpy()[:, 1:5].T, list(table.columns[1:5]), 256)
        events = np.flatnonzero(table.iloc[:, -1] > 0)
        index = events[(events > 26) & (events < len(table) - 206)][:, None] + np.arange(-26, 206)
        both = band_pass([jaxssm.clean(raw).get_data(), raw.get_data()], 1, 30, 256)[..., index]
        still, rejected = np.ptp(both, axis=-1).max(axis=1) > 100e-6
        apart = np.abs(index[:, :1] - index[rejected, 0]).min(axis=1) > 2 * 256

        def change(chosen, both=both):
            after, before = both[:, :, chosen].mean(axis=2)
            return np.linalg.norm(after - before) / np.linalg.norm(before)

        rows[file.stem] = {
            "rejected": rejected.sum(),
            "come back": np.sum(rejected & ~still),
            "change of the rest": change(~rejected),
            "of those 2 s from any": change(apart),
        }
    print(pd.DataFrame(rows).T.round(3).to_string())


def heart():
    rows = []
    for case, name in enumerate(("scg_CP-06", "scg_UP-03", "bcg_bcgheart")):
        file, (truth, names) = np.load(DATA / f"cardiac/{name}.npz"), background(case, 19)
        ecg = scipy.signal.resample_poly(file["ecg"].astype(float), SFREQ, int(file["sfreq"]))
        ecg = band_pass(ecg, 0.5, 70)[: truth.shape[1]]
        pattern = electrode_places(names) @ [1, 0.3, -0.3]
        unit = np.outer(pattern / np.abs(pattern).max(), ecg / np.percentile(np.abs(ecg), 99.5))
        for size, helped in itertools.product((25, 50, 100), (False, True)):
            raw = as_raw(np.vstack([truth + size * unit, ecg]), [*names, "ECG"])
            raw = raw.set_channel_types({"ECG": "ecg"}) if helped else raw.pick(names)
            left = jaxssm.clean(raw, remove="heart").get_data(names) * 1e6 - truth
            fall = -decibels(*band_pass([left, size * unit], 1, 45))
            rows.append({"ECG": name, "µV": size, "with its channel": helped, "dB": fall})
    print(pd.DataFrame(rows).pivot_table("dB", "ECG", ["with its channel", "µV"]).round(1))


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    experiments = {run.__name__: run for run in (known, unusual, sleep, blinks, muse, heart)}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
