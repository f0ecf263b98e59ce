"""One recording, so that most tests share a compiled fit."""

import functools

import numpy as np
import scipy.signal

import jaxssm
from jaxssm import simulate

SIMULATION = simulate.eeg(seconds=30, channels=6, seed=100)


def decompose(data, **options):
    return jaxssm.decompose(data, 250, **options)


@functools.cache
def usual():
    return decompose(SIMULATION.to_raw())


def decibels(after, before, low, high, sfreq=250):
    frequencies, power = scipy.signal.welch(np.stack([after, before]), sfreq, nperseg=2 * sfreq)
    band = power[..., (frequencies >= low) & (frequencies <= high)].reshape(2, -1).sum(axis=1)
    return 10 * np.log10(band[0] / band[1])


def waking_alpha():
    """Twelve seconds at 125 Hz, in the second half of which alpha is five times as large."""
    truth = simulate.eeg(12, 125, channels=4, seed=3)
    return truth.data + np.outer(truth.mixing[:, 3], truth.sources[3] * np.repeat([0, 4], 750))
