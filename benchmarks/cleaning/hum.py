"""Removing mains hum: `python -m benchmarks cleaning.hum [letter|wander|acceleration]`.

It reads the recordings in the folder that JAXSSM_DATA names.
"""

import sys

import jax
import mne
import numpy as np
import pandas as pd
import scipy.ndimage
import scipy.signal

import jaxssm
from benchmarks import data_folder
from jaxssm import factorial
from jaxssm.io import read_recording

DATA = data_folder()
LETTER_SOURCES = [[0.5]] * 4 + [[10, 11]] * 4 + [[20, 21]] * 4 + [[60]] * 4


def letter_data():
    return read_recording(DATA / "eeg/openbci-raw.txt").get_data()[4:8, 5000:7500]


def letter():
    data = letter_data()
    found = jaxssm.decompose(data, 250, LETTER_SOURCES)
    frequencies, power = scipy.signal.welch(
        np.stack([data, found.apply(data, "mains")]), 250, nperseg=500
    )
    print(found)
    for low, high in ((59.5, 60.5), (8, 13), (52, 58)):
        before, after = power[..., (frequencies >= low) & (frequencies <= high)].sum(axis=(1, 2))
        print(f"{low}-{high} Hz changes by {10 * np.log10(after / before):+.3f} dB")


def wandering_hum(rng, channels, times, sfreq):
    """60 Hz, whose size (SD 30%) and frequency (SD 0.05 Hz) wander over seconds."""
    slow = scipy.ndimage.gaussian_filter1d(rng.standard_normal((2, times)), 2 * sfreq)
    size, shift = slow / slow.std(axis=1, keepdims=True)
    phase = 2 * np.pi * np.cumsum(60 + 0.05 * shift) / sfreq
    gains, lags = rng.uniform(10e-6, 60e-6, (channels, 1)), rng.normal(0, 0.5, (channels, 1))
    return gains * np.exp(0.3 * size) * np.cos(phase + lags)


def wander():
    rows = {}
    for seed, file in enumerate(sorted((DATA / "motor-imagery").glob("**/S002*.edf"))):
        raw = read_recording(file)
        truth, sfreq = raw.get_data(), raw.info["sfreq"]
        data = truth + wandering_hum(np.random.default_rng(seed), *truth.shape, sfreq)
        cleaned = {
            "none": data,
            "jaxssm": jaxssm.decompose(data, sfreq).apply(data, "mains"),
            "MNE notch": mne.filter.notch_filter(data, sfreq, 60),
            "MNE spectrum_fit": mne.filter.notch_filter(
                data, sfreq, 60, method="spectrum_fit", filter_length="10s"
            ),
        }
        rows[file.name] = {k: 1e6 * np.sqrt(np.mean((v - truth) ** 2)) for k, v in cleaned.items()}
    print("RMS error after cleaning, in µV", pd.DataFrame(rows).T.round(2), sep="\n")


def acceleration():
    eyes_closed = read_recording(DATA / "eeg/S001R02.edf").get_data()[::8, :9600]
    for name, data, sfreq in (("OpenBCI", letter_data(), 250), ("S001R02", eyes_closed, 160)):
        y = (data - data.mean(axis=1, keepdims=True)).T
        with jax.enable_x64(True):
            start = factorial.initialize(y, LETTER_SOURCES, sfreq)
            plain = factorial.fit(start, y, max_iterations=3000, tolerance=0, accelerate=False)
            trace = factorial.fit(start, y, max_iterations=1000, tolerance=0).trace
            ahead = np.flatnonzero(trace >= plain.objective)
        reached = f"after {ahead[0] + 1}" if len(ahead) else "in none of 1,000"
        print(f"{name}: the bound of {plain.iterations} plain E-steps is reached {reached}")


if __name__ == "__main__":
    mne.set_log_level("error")
    experiments = {run.__name__: run for run in (letter, wander, acceleration)}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
