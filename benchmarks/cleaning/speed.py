"""Whole commands beside MNE's pipeline: `python -m benchmarks cleaning.speed [short|hour|long]`.

Each is a process of its own, from start to written file. It reads the recordings in the folder that
JAXSSM_DATA names.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np
import scipy.signal

from benchmarks import data_folder

DATA = data_folder()
JAXSSM = Path(sys.executable).with_name("jaxssm")
TUTORIAL = (
    "Fpz EOG1 F3 Fz F4 EOG2 FC5 FC1 FC2 FC6 T7 C3 C4 Cz T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 PO7 PO3 "
    "POz PO4 PO8 O1 Oz O2"
)


def saved(samples, names, sfreq, path):
    types = ["eog" if name.startswith("EOG") else "eeg" for name in names]
    raw = mne.io.RawArray(samples, mne.create_info(names, sfreq, types))
    raw.set_montage("standard_1005", match_case=False).save(path, overwrite=True)
    return path


def tutorial(folder, seconds=None):
    samples = mne.io.read_raw(DATA / "eeg/test_raw.set").get_data(tmax=seconds)
    return saved(samples, TUTORIAL.split(), 128, folder / f"tutorial{seconds}_raw.fif")


def imagery(folder, hours, channels):
    """One subject's six minutes at 250 Hz, over and over, each time with 2 µV of new noise."""
    runs = [mne.io.read_raw(path) for path in sorted(DATA.glob("motor-imagery/S001*.edf"))]
    rows = np.arange(0, 64, 64 // channels)
    once = scipy.signal.resample_poly(np.hstack([run.get_data(rows) for run in runs]), 25, 16, 1)
    samples = once.take(np.arange(round(hours * 3600 * 250)), axis=1, mode="wrap")
    for n, row in enumerate(samples):
        row += 2e-6 * np.random.default_rng(n).standard_normal(len(row))
    names = [runs[0].ch_names[row].strip(".") for row in rows]
    return saved(samples, names, 250, folder / "imagery_raw.fif")


def run(folder, *command):
    """Seconds and gigabytes. The compilation cache is in `folder`."""
    start = time.perf_counter()
    process = subprocess.Popen(
        command,
        env=os.environ | {"XDG_CACHE_HOME": str(folder)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return time.perf_counter() - start, usage.ru_maxrss / 1e6


def ours(file, cache):
    flags = "--remove", "artefacts", "--out", file.with_name("out_raw.fif"), "--overwrite"
    return run(cache, JAXSSM, "clean", file, *flags)


def compare(label, file, caches):
    """The best of one run for each cache, with the two sides in turn."""
    script = Path(__file__).with_name("mne_pipeline.py"), file, file.with_name("out_raw.fif")
    runs = [(ours(file, cache), run(cache, sys.executable, *script)) for cache in caches]
    (seconds, size), (theirs, their_size) = np.min(runs, axis=0)
    print(
        f"{label}: {seconds:.1f} s and {size:.2f} GB; MNE {theirs:.1f} s and {their_size:.2f} GB; "
        f"ratio {seconds / theirs:.2f}"
    )


def short(folder):
    print(f"--help: {min(run(folder, JAXSSM, '--help')[0] for _ in range(3)):.2f} s")
    caches = folder / "a", folder / "b"
    compare("238 s of 32 channels, empty cache", tutorial(folder), caches)
    compare("200 s of them, warm cache", tutorial(folder, 200), caches)


def hour(folder):
    compare("An hour of 64 channels, empty cache", imagery(folder, 1, 64), [folder])


def long(folder):
    for hours in (0.8, 8):
        seconds, size = ours(imagery(folder, hours, 32), folder / str(hours))
        print(f"{hours} hours of 32 channels, empty cache: {seconds:.0f} s and {size:.2f} GB")


if __name__ == "__main__":
    mne.set_log_level("error")
    experiments = {each.__name__: each for each in (short, hour, long)}
    for name in sys.argv[1:] or experiments:
        with tempfile.TemporaryDirectory() as folder:
            experiments[name](Path(folder))
