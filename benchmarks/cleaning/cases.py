"""Real EEG with known additions, from the folder that JAXSSM_DATA names."""

import functools

import mne
import numpy as np
import scipy.signal

from benchmarks import data_folder

DATA = data_folder()
SFREQ = 160
MONTAGES = {
    1: "Fp1",
    4: "AF7 AF8 TP7 TP8",
    8: "Fp1 Fp2 C3 C4 P7 P8 O1 O2",
    19: "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2",
    64: "",
}


@functools.cache
def cases():
    return dict(np.load(DATA / "artefacts/cases.npz"))


def montage(channels):
    """Its rows and names."""
    every = cases()["names"].tolist()
    names = MONTAGES[channels].split() or every
    return [every.index(name) for name in names], names


def background(case, channels):
    rows, names = montage(channels)
    return cases()["backgrounds"][case][rows].astype(float), names


def addition(case, channels, kind):
    patterns, courses = (cases()[f"{kind}_{part}"][case] for part in ("patterns", "courses"))
    return patterns[montage(channels)[0]].astype(float) @ courses


def as_raw(microvolts, names, sfreq=SFREQ):
    return mne.io.RawArray(microvolts * 1e-6, mne.create_info(names, sfreq, "eeg"))


def band_pass(x, low, high, sfreq=SFREQ):
    sections = scipy.signal.butter(4, (low, high), "band", fs=sfreq, output="sos")
    return scipy.signal.sosfiltfilt(sections, x)


def decibels(x, reference):
    return 10 * np.log10(max(np.sum(x**2), 1e-300) / np.sum(reference**2))
