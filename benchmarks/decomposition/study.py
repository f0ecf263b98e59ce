"""Cleaning a whole study: `python -m benchmarks decomposition.study [speed|growth]`.

Both need an idle machine. `speed` also needs JAXSSM_DATA, and this repository's history.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import pandas as pd
import psutil

from benchmarks import data_folder
from jaxssm import simulate

EARLIER = "b47911a"  # the commit whose `decompose` a study is timed against
ROOT = Path(__file__).parents[2]


def timed(source, cache, *arguments):
    """A command's seconds, and the memory of all its processes, in GB, each half second."""
    script = "import sys; from jaxssm.cli import main; sys.exit(main())"
    variables = os.environ | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(cache)}
    start, sizes = time.perf_counter(), []
    with tempfile.TemporaryFile() as log:
        command = [sys.executable, "-c", script, *map(str, arguments)]
        process = psutil.Popen(command, env=variables, cwd=source, stdout=log, stderr=log)
        ending = threading.Thread(target=process.wait)
        ending.start()
        while ending.is_alive():
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                sizes.append(sum(each.memory_info().rss for each in family) / 1e9)
            ending.join(0.5)
        if process.returncode:
            log.seek(0)
            sys.exit(log.read().decode())
    return time.perf_counter() - start, sizes


def speed():
    """The motor-imagery files, reports included. Both commands start with an empty cache."""
    recordings = data_folder().resolve() / "motor-imagery"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", EARLIER, "jaxssm"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        cleaning = "clean", recordings, "--remove", "artefacts", "--jobs", 2, "--out", folder / "a"
        ours, sizes = timed(ROOT, folder / "new", *cleaning)
        verdicts = pd.read_csv(folder / "a/quality.tsv", sep="\t").verdict.value_counts().to_dict()
        print(f"clean --jobs 2: {ours:.0f} s and {max(sizes):.1f} GB; {verdicts}", flush=True)
        theirs, sizes = timed(
            folder, folder / "old", "decompose", recordings, "--out", folder / "b"
        )
        print(f"decompose at {EARLIER}: {theirs:.0f} s and {max(sizes):.1f} GB")
        print(f"The ratio is {ours / theirs:.2f}.")


def growth():
    """Files of four channels and 6 s, with `--jobs 2`. A first run fills the cache."""
    with tempfile.TemporaryDirectory() as name:
        for count in (2, 20, 200):
            (folder := Path(name) / str(count)).mkdir()
            for n in range(count):
                raw = simulate.eeg(6, 125, channels=4, blinks=20, seed=n).to_raw()
                raw.save(folder / f"{n}_raw.fif", verbose="error")
            options = "--remove", "artefacts", "--jobs", 2, "--out", folder / "out"
            seconds, sizes = timed(ROOT, Path(name) / "cache", "clean", folder, *options)
            if count > 2:
                print(f"{count} files: {seconds / count:.2f} s each, {max(sizes):.2f} GB at most")


if __name__ == "__main__":
    experiments = {run.__name__: run for run in (speed, growth)}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
