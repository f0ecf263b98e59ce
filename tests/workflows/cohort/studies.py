"""A small study, and tasks that other processes can import."""

import os
from pathlib import Path

import numpy as np

from jaxssm import io, simulate

NAMES = "<b>&first", "later/second"


def make_study(folder):
    for seed, name in enumerate(NAMES):
        raw = simulate.eeg(20, 125, blinks=20, seed=seed).to_raw()
        noise = np.random.default_rng(0).normal(0, 3e-4, (2, raw.n_times))
        raw[["C3", "P4"]] = raw.get_data(["C3", "P4"]) + seed * noise
        (file := folder / f"in/{name}.fif").parent.mkdir(exist_ok=True)
        raw.save(file, verbose="error")
    return folder


def command(study, *more):
    return ["clean", f"{study}/in", "--remove", "artefacts", "--out", f"{study}/out", *more]


def cleaned(study, name, out="out"):
    return io.read_recording(study / out / name / f"{Path(name).name}-clean_raw.fif").get_data()


def stamps(study):
    folders = {name: study / "out" / name for name in NAMES}
    return {k: {x: x.stat().st_mtime_ns for x in v.iterdir()} for k, v in folders.items()}


def die(log, times, progress):
    """Its first few attempts end their process."""
    with log.open("a") as file:
        file.write("x")
    if log.stat().st_size <= times:
        os._exit(1)
    return "lived"
