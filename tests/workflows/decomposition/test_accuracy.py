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
        (19, "eyes", -12.7),
    ],
)
def test_what_is_left_of_an_artefact(data, channels, kind, figure):
    truth, added, scored = cases(data, channels, kind)
    cleaned = np.array([jaxssm.clean(raw).get_data() for raw in as_raws(truth + added, channels)])
    assert mean_decibels(cleaned - truth, added, scored) < figure + 1


@pytest.mark.parametrize(("channels", "figure"), [(8, -26.4), (19, -18.5)])
def test_what_is_lost_of_the_brain_with_the_eyes(data, channels, figure):
    """These recordings hold steady muscle and a pop of their own, whose removal is no harm."""
    truth, _, scored = cases(data, channels, "harm")
    cleaned = [jaxssm.clean(raw, remove=["mains", "eye"]) for raw in as_raws(truth, channels)]
    errors = np.array([raw.get_data() for raw in cleaned]) - truth
    assert mean_decibels(errors, truth, scored) < figure + 1


def field(data, name):
    for file in sorted(data.glob(f"field/{name}-*.npz")):
        store = np.load(file)
        info = mne.create_info(store["names"].tolist(), float(store["sfreq"]), "eeg")
        yield mne.io.RawArray(1e-6 * store["eeg"].astype(float), info, verbose="error")


def test_what_is_lost_of_recordings_that_were_already_clean(data):
    raws = list(field(data, "tidy"))
    truth = np.array([raw.get_data() for raw in raws])
    errors = np.array([jaxssm.clean(raw).get_data() for raw in raws]) - truth
    assert mean_decibels(errors, truth, np.ones((len(raws), truth.shape[2]))) < -20


def test_what_is_left_of_muscle_on_recordings_that_had_none(data):
    names, old = MONTAGES[19].split(), {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}
    truth = np.array([raw.get_data([old.get(x, x) for x in names]) for raw in field(data, "tidy")])
    truth += 0.5e-6 * np.random.default_rng(0).standard_normal(truth.shape)
    added = cases(data, 19, "muscle")[1][np.arange(len(truth)) % 3]
    errors = [jaxssm.clean(raw).get_data() for raw in as_raws(truth + added, 19)] - truth
    errors, added = (x - x.mean(axis=1, keepdims=True) for x in (errors, added))
    assert mean_decibels(errors, added, np.ones(truth[:, 0].shape)) < -18.1 + 1


def test_a_wandering_hum(data):
    truth = read_recording(data / "motor-imagery/S002R04.edf").get_data()

    def left(rng):
        slow = scipy.ndimage.gaussian_filter1d(rng.standard_normal((2, truth.shape[1])), 320)
        size, shift = slow / slow.std(axis=1, keepdims=True)
        phase = 2 * np.pi * np.cumsum(60 + 0.05 * shift) / 160
        gains, lags = rng.uniform(10e-6, 60e-6, (64, 1)), rng.normal(0, 0.5, (64, 1))
        hum = gains * np.exp(0.3 * size) * np.cos(phase + lags)
        return jaxssm.clean(truth + hum, 160, "mains") - truth

    # This fit is in float32, whose rounding alone moves the figure of one hum by a tenth.
    assert np.std([left(np.random.default_rng(n)) for n in range(4)]) < 0.35e-6 * 10 ** (1 / 20)
