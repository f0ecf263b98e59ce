"""The manual's figures for real EEG with known additions. Each may fall by 1 dB at most."""

import functools

import mne
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

import jaxssm
from jaxssm.io import read_recording

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*could not be repaired")]

MONTAGES = {
    8: "Fp1 Fp2 C3 C4 P7 P8 O1 O2",
    19: "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2",
}
BAND = scipy.signal.butter(4, (1, 45), "band", fs=160, output="sos")


@functools.cache
def cases(data, channels, kind):
    """The EEG, what is added to it in volts, and the samples that are scored."""
    store, names = np.load(data / "artefacts/cases.npz"), MONTAGES[channels].split()
    rows = [store["names"].tolist().index(name) for name in names]
    truth = 1e-6 * store["backgrounds"][:, rows].astype(float)
    if kind == "harm":
        return truth, 0 * truth, store["scored"]
    added = store[f"{kind}_patterns"][:, rows].astype(float) @ store[f"{kind}_courses"]
    return truth, 1e-6 * added, store["scored"]


def as_raws(recordings, channels):
    info = mne.create_info(MONTAGES[channels].split(), 160, "eeg")
    return [mne.io.RawArray(each, info, verbose="error") for each in recordings]


def mean_decibels(errors, references, scored):
    both = scipy.signal.sosfiltfilt(BAND, [errors, references]) ** 2
    error, reference = np.sum(both * scored[:, None], axis=(2, 3))
    return np.mean(10 * np.log10(np.maximum(error / reference, 1e-4)))


@pytest.mark.parametrize(
    ("channels", "kind", "figure"),
    [
        (8, "eyes", -13.0),
        (8, "muscle", -10.0),
        (8, "harm", -26.4),
        (19, "eyes", -12.7),
        (19, "muscle", -7.9),
        (19, "harm", -18.5),
    ],
)
def test_what_is_left_of_an_artefact_and_what_is_lost_of_the_brain(data, channels, kind, figure):
    truth, added, scored = cases(data, channels, kind)
    cleaned = np.array([jaxssm.clean(raw).get_data() for raw in as_raws(truth + added, channels)])
    assert mean_decibels(cleaned - truth, truth if kind == "harm" else added, scored) < figure + 1


def test_a_wandering_hum(data):
    truth, rng = (
        read_recording(data / "motor-imagery/S002R04.edf").get_data(),
        np.random.default_rng(0),
    )
    slow = scipy.ndimage.gaussian_filter1d(rng.standard_normal((2, truth.shape[1])), 320)
    size, shift = slow / slow.std(axis=1, keepdims=True)
    phase = 2 * np.pi * np.cumsum(60 + 0.05 * shift) / 160
    gains, lags = rng.uniform(10e-6, 60e-6, (64, 1)), rng.normal(0, 0.5, (64, 1))
    cleaned = jaxssm.clean(truth + gains * np.exp(0.3 * size) * np.cos(phase + lags), 160, "mains")
    assert np.std(cleaned - truth) < 0.35e-6 * 10 ** (1 / 20)
