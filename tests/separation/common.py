"""Fifty seconds of eight channels with known truth, in microvolts."""

import mne
import numpy as np
import scipy.signal

RATE, TIMES = 128, np.arange(128 * 50) / 128
NAMES = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "O1", "O2"]
BLINK = np.array([1, 0.9, 0.35, 0.35, 0.15, 0.15, 0.03, 0.03])


def brain(seed):
    """In microvolts: 1/f noise, with alpha at the back."""
    rng = np.random.default_rng(seed)
    noise = scipy.signal.lfilter([3], [1, -0.9], rng.standard_normal((8, len(TIMES))))
    mixing = np.exp(-np.abs(np.subtract.outer(*[np.arange(8)] * 2)) / 1.5)
    alpha = scipy.signal.lfilter([1], [1, -1.73, 0.96], rng.standard_normal(len(TIMES)))
    return mixing @ noise + np.outer(np.linspace(0, 1.5, 8), alpha)


def bumps(centers, width):
    return np.exp(-(((TIMES[:, None] - centers) / width) ** 2)).sum(axis=1)


def blinks(seed):
    centers = np.arange(2, 49, 3) + np.random.default_rng(seed).uniform(-1, 1, 16)
    return 200 * np.outer(BLINK, bumps(centers, 0.07)), centers


def clenches(seed):
    noise = np.diff(np.random.default_rng(seed).standard_normal(len(TIMES) + 1))
    return 25 * np.outer([0, 0, 0.3, 0, 1, 0, 0.2, 0], noise * (TIMES % 12 > 11))


def as_raw(microvolts, names=NAMES, types="eeg"):
    return mne.io.RawArray(microvolts / 1e6, mne.create_info(names, RATE, types), first_samp=256)


def left(cleaned, truth, added):
    """The share of the addition's variance that is still in error."""
    cleaned = cleaned.get_data() * 1e6 if isinstance(cleaned, mne.io.BaseRaw) else cleaned
    return (cleaned[: len(truth)] - truth).var(axis=1).sum() / added.var(axis=1).sum()
