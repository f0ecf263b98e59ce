"""From public data as distributed to the files that the benchmarks read.

python -m benchmarks convert [dreams|taps|tasks|artefacts] FOLDER

It writes into the folder JAXSSM_DATA, and overwrites nothing. docs/data.md says what FOLDER holds.
"""

import sys
from pathlib import Path

import mne
import numpy as np
import scipy.io
import scipy.ndimage

from benchmarks import data_folder
from jaxssm.io import output_file

EXCERPT_SECONDS = 1800
CASE_SECONDS, CASE_RATE = 60, 160


def dreams(folder):
    for file in sorted(folder.glob("excerpt[1-5].txt")):
        eeg = np.loadtxt(file, np.float32, skiprows=1)
        scorings = sorted(folder.glob(f"Visual_scoring[12]_{file.name}"))
        marks = np.vstack([np.loadtxt(each, skiprows=1, ndmin=2) for each in scorings]).cumsum(
            axis=1
        )
        union = []
        for start, end in sorted(marks.tolist()):
            if union and start <= union[-1][1]:
                union[-1][1] = max(union[-1][1], end)
            else:
                union.append([start, end])
        yield (
            f"sleep/{file.stem}",
            {"eeg": eeg, "sfreq": len(eeg) / EXCERPT_SECONDS, "union": union},
        )


def taps(folder):
    file = scipy.io.loadmat(folder / "sp1s_aa.mat", squeeze_me=True)
    X = np.concatenate([file["x_train"], file["x_test"]], axis=2).T
    y = np.append(file["y_train"], np.loadtxt(folder / "labels_data_set_iv.txt")).astype(np.int8)
    is_test, names = np.arange(len(y)) >= len(file["y_train"]), file["clab"].astype(str)
    yield "bci-competition/bci2_iv", {"X": X, "y": y, "is_test": is_test, "ch_names": names}


def tasks(folder):
    for subject in (1, 2, 3):
        files = sorted(folder.glob(f"train_subject{subject}_psd0[123].asc"))
        tables = {int(file.stem[-1]): np.loadtxt(file) for file in files}
        test = f"test_subject{subject}_psd04.asc", f"labels_subject{subject}_psd.asc"
        tables[4] = np.column_stack([np.loadtxt(folder / name) for name in test])
        rows, session = (
            np.vstack([*tables.values()]),
            np.repeat([*tables], [*map(len, tables.values())]),
        )
        arrays = {"X": rows[:, :96].reshape(-1, 8, 12), "y": rows[:, 96].astype(np.int8)}
        yield f"bci-competition/bci3_v_subject{subject}", arrays | {"session": session}


def artefacts(folder):
    """The three quietest of six subjects give backgrounds, and the others eyes and muscle."""
    runs = [_run(file) for file in sorted(folder.glob("S*R04.edf"))[:6]]
    if len(runs) < 6:
        sys.exit(f"{folder} must hold run 4 of six subjects, from S001R04.edf on.")
    runs.sort(key=lambda raw: _quietest_minute(raw)[1].mean(), reverse=True)
    cases = [_case(*pair, seed) for seed, pair in enumerate(zip(runs[:3], runs[3:], strict=True))]
    stacked = {name: np.array([case[name] for case in cases]) for name in cases[0]}
    yield "artefacts/cases", stacked | {"names": runs[0].ch_names}


def _run(file):
    raw = mne.io.read_raw(file, preload=True)
    mne.datasets.eegbci.standardize(raw)
    return raw.set_montage("standard_1005").filter(0.5, None)


def _quietest_minute(raw):
    """Its first sample, and which of its samples are half a second clear of any eye movement."""
    eyes = np.abs(raw.copy().pick(["Fp1", "Fp2"]).filter(1, 8).get_data().mean(axis=0))
    quiet = ~scipy.ndimage.maximum_filter1d(eyes > 60e-6, CASE_RATE)
    size = CASE_SECONDS * CASE_RATE
    start = np.convolve(quiet, np.ones(size), "valid").argmax()
    return start, quiet[start : start + size]


def _case(own, other, seed):
    (start, scored), rng = _quietest_minute(own), np.random.default_rng(seed)
    background = 1e6 * own.get_data()[:, start : start + len(scored)]
    ica = mne.preprocessing.ICA(30, method="picard", random_state=seed).fit(other)
    courses = ica.get_sources(other).get_data()
    patterns = 1e6 * np.linalg.lstsq(courses.T, other.get_data().T)[0].T
    courses = courses[:, : len(scored)]
    front = patterns[[other.ch_names.index(name) for name in ("Fp1", "Fp2", "AF7", "AF8")]]
    eyes = np.argsort(-np.sum(front**2, axis=0))[:2]
    muscle = np.argsort(-np.diff(courses).var(axis=1) / courses.var(axis=1))[:4]
    bursts = np.repeat(rng.random(CASE_SECONDS) < 0.15, CASE_RATE).astype(float)
    gated = courses[muscle] * scipy.ndimage.uniform_filter1d(bursts, CASE_RATE // 10)
    size = 0.3 * background.std() / (patterns[:, muscle] @ gated).std()
    return {
        "backgrounds": background,
        "scored": scored,
        "eyes_patterns": patterns[:, eyes],
        "eyes_courses": courses[eyes],
        "muscle_patterns": patterns[:, muscle] * size,
        "muscle_courses": gated,
    }


if __name__ == "__main__":
    mne.set_log_level("error")
    converters = {convert.__name__: convert for convert in (dreams, taps, tasks, artefacts)}
    if len(sys.argv) != 3 or sys.argv[1] not in converters:
        sys.exit(__doc__)
    converted = dict(converters[sys.argv[1]](Path(sys.argv[2])))
    if not converted:
        sys.exit(f"{sys.argv[2]} holds none of the files that docs/data.md lists.")
    for name, arrays in converted.items():
        (path := data_folder() / f"{name}.npz").parent.mkdir(parents=True, exist_ok=True)
        with output_file(path, overwrite=False) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)
        print(f"Wrote {path}")
