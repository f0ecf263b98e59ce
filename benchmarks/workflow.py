"""The whole command, with an empty compilation cache: `python benchmarks/workflow.py [name]`.

It reads the recordings in the folder that JAXSSM_DATA names.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne

from jaxssm import simulate
from jaxssm.io import read_recording

DATA = Path(os.environ["JAXSSM_DATA"])


def hour(folder):
    simulate.eeg(3600, channels=32).to_raw().save(folder / "hour_raw.fif")
    return folder / "hour_raw.fif"


def dense(folder):
    read_recording(DATA / "motor-imagery/S001R04.edf").crop(0, 120).save(folder / "dense_raw.fif")
    return folder / "dense_raw.fif"


RECORDINGS = {"openbci": lambda _: DATA / "eeg/openbci-raw.txt", "dense": dense, "hour": hour}


def measure(name, folder):
    file = RECORDINGS[name](folder)
    command = [Path(sys.executable).with_name("jaxssm"), "decompose", file, "--out", folder / "out"]
    start = time.perf_counter()
    process = subprocess.Popen(
        command,
        env=os.environ | {"XDG_CACHE_HOME": str(folder)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    seconds, raw = time.perf_counter() - start, read_recording(file)
    assert status == 0
    print(
        f"{name}: {len(raw.ch_names)} channels, {raw.duration:.0f} s at {raw.info['sfreq']:g} Hz "
        f"took {seconds:.0f} s and {usage.ru_maxrss / 1e6:.2f} GB"
    )


if __name__ == "__main__":
    mne.set_log_level("error")
    for name in sys.argv[1:] or RECORDINGS:
        with tempfile.TemporaryDirectory() as folder:
            measure(name, Path(folder))
