"""The recordings and protocols of the classification benchmarks. JAXSSM_DATA names their folder."""

import mne
import numpy as np
from scipy.signal import butter, sosfiltfilt

from benchmarks import data_folder

IMAGERY_CHANNELS = "F3 Fz F4 FC5 FC1 FC2 FC6 C3 Cz C4 CP5 CP1 CP2 CP6 P3 Pz P4"
FINGER_CHANNELS = "C5 C3 C1 Cz C2 C4 C6 CP5 CP3 CP1 CPz CP2 CP4 CP6"
FRAMES = 8


def band_pass(x, band, sfreq):
    return sosfiltfilt(butter(2, band, "bandpass", fs=sfreq, output="sos"), x)


def imagery_run(path):
    raw = mne.io.read_raw_edf(path, preload=True, verbose="error")
    mne.datasets.eegbci.standardize(raw)
    sfreq = raw.info["sfreq"]
    signal = band_pass(raw.get_data(IMAGERY_CHANNELS.split()), (8, 30), sfreq)
    cues = [mark for mark in raw.annotations if mark["description"] in ("T1", "T2")]
    starts = [round((cue["onset"] + 0.5) * sfreq) for cue in cues]
    epochs = [signal[:, start : start + round(3 * sfreq)] for start in starts]
    return np.array(epochs), np.array([cue["description"] for cue in cues])


def imagery_subjects():
    """PhysioNet's left and right fist: each subject's runs, as (X, y)."""
    files = sorted((data_folder() / "motor-imagery").glob("S*R*.edf"))
    for subject in sorted({file.name[:4] for file in files}):
        yield [imagery_run(file) for file in files if file.name.startswith(subject)]


def motor_imagery():
    """For each subject and run, (X, y, test X, test y)."""
    for runs in imagery_subjects():
        for test in runs:
            training = zip(*(run for run in runs if run is not test), strict=True)
            yield *map(np.concatenate, training), *test


def one_run_to_others():
    """Each of those splits the other way round."""
    for X, y, test, truth in motor_imagery():
        yield test, truth, X, y


def finger_taps():
    """BCI Competition II set IV, on the competition's split."""
    data = np.load(data_folder() / "bci-competition" / "bci2_iv.npz")
    X, y, test = data["X"].astype(float), data["y"], data["is_test"]
    picks = [data["ch_names"].tolist().index(name) for name in FINGER_CHANNELS.split()]
    X = band_pass((X - X.mean(axis=1, keepdims=True))[:, picks], (10, 32), 100)
    yield X[~test], y[~test], X[test], y[test]


def mental_tasks():
    """BCI Competition III set V in blocks of log spectra: a split for each subject."""
    for file in sorted((data_folder() / "bci-competition").glob("bci3_v_subject*.npz")):
        data = np.load(file)
        X = np.log(data["X"].astype(float)).reshape(len(data["y"]) // FRAMES, FRAMES, -1).mT
        y, test = data["y"][FRAMES - 1 :: FRAMES], data["session"][FRAMES - 1 :: FRAMES] == 4
        yield X[~test], y[~test], X[test], y[test]
