"""Epochs with known truth. Tests keep to these shapes, and so share their compilations."""

import mne
import numpy as np
from scipy.signal import lfilter

NAMES = ["C3", "Cz", "C4"]
MIXING = np.array([[1, 0.6, 0.3], [-0.5, 1, 0.7], [0.4, -0.8, 1]])
LABELS = np.tile(["left", "right"], 20)
STEPS = 150


def signals(seed=0, labels=LABELS, gain=1.6):
    """Laplacian, uniform and Gaussian sources. The first is louder in the class "left"."""
    rng, shape = np.random.default_rng(seed), (len(labels), STEPS)
    sources = rng.laplace(size=shape), rng.uniform(-2, 2, shape), rng.normal(size=shape)
    sources[0][labels == "left"] *= gain
    return MIXING @ np.stack(sources, axis=1)


def rhythms(seed=0):
    """Gaussian sources of unit variance. Only the frequency of the first tells the class."""
    rng = np.random.default_rng(seed)

    def source(angle):
        h = lfilter([1], [1, -1.8 * np.cos(angle), 0.81], rng.normal(size=STEPS + 50))[50:]
        return h / h.std()

    sources = [[source(0.5 if y == "left" else 0.8), source(1.5), source(2.3)] for y in LABELS]
    return MIXING @ np.array(sources) + 0.05 * rng.normal(size=(len(LABELS), 3, STEPS))


def frames(seed=0, ordered=False):
    """Feature frames. If `ordered`, both classes have the same frames, in opposite orders."""
    first = np.repeat([1.5, -1.5], 3) if ordered else np.full(6, 0.7)
    X = np.random.default_rng(seed).normal(size=(len(LABELS), 2, 6))
    X[:, 0] += np.where(LABELS == "left", 1, -1)[:, None] * first
    return X


def as_epochs(X, names=NAMES, sfreq=100):
    events = np.column_stack([np.arange(len(X)) * STEPS, np.zeros(len(X), int), LABELS == "left"])
    info = mne.create_info(names, sfreq, "eeg")
    return mne.EpochsArray(1e-6 * X, info, events, event_id={"left": 1, "right": 0}, verbose=False)


def recording(seed=0, texts=("left", "right"), count=20):
    """A run of cues, each of which starts an epoch of 1.5 s."""
    labels = LABELS[:count]
    signal = 1e-6 * np.concatenate(signals(seed, labels, gain=2.5), axis=1)
    raw = mne.io.RawArray(signal, mne.create_info(NAMES, 100, "eeg"), verbose=False)
    marks = mne.Annotations(1.5 * np.arange(count), 0, np.where(labels == "left", *texts))
    return raw.set_annotations(marks)
