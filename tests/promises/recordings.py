"""The simulations and options behind format-2-fits and the decompositions of later formats."""

import mne
import numpy as np

import jaxssm
from jaxssm import simulate


def eeg(seconds=12, sfreq=125):
    return simulate.eeg(seconds, sfreq, channels=4, blinks=30).to_raw()


def restless():
    """With clenches and a heartbeat."""
    raw, rng = simulate.eeg(24, 125, channels=6, blinks=20).to_raw(), np.random.default_rng(0)
    beats = np.cumsum(0.85 + 0.05 * np.sin(np.arange(28)))
    heart = np.exp(-(((raw.times[:, None] - beats) / 0.015) ** 2)).sum(axis=1)
    muscle = np.diff(rng.standard_normal(raw.n_times + 1)) * (raw.times % 6 > 5)
    added = np.outer(np.linspace(-80, 80, 6), heart) + np.outer([0, 10, 40, 0, 8, 0], muscle)
    return mne.io.RawArray(raw.get_data() + added / 1e6, raw.info, verbose="error")


def epochs():
    return mne.make_fixed_length_epochs(eeg(16), 4, preload=True, verbose="error")


LISTED = [jaxssm.Source(f, dynamics="oscillator") for f in (0, 0, 6, 10, 10.5, 20, 50)]
FITS = {
    "restless": (restless, {}),
    "fast": (lambda: eeg(12, 600), {}),
    "resampled": (lambda: eeg(12, 250), {"resample": 125}),
    "epochs": (epochs, {}),
    "short": (lambda: eeg(8), {}),
    "colored": (eeg, {"background": "colored"}),
    "listed": (eeg, {"sources": LISTED, "switching": True}),
    "map": (eeg, {"sources": LISTED, "model": "map"}),
}
