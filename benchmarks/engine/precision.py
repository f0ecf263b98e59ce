"""Both precisions, either side of each guard: `python -m benchmarks engine.precision [part]`.

The parts are guards, gradients and eeg. An error is the worst over a result's fields, each against
its largest entry in float64, which for a gradient comes from "sqrt".
"""

import functools
import sys
import time

from benchmarks.engine import peers  # isort: skip (it limits BLAS threads before NumPy loads)
import jax
import numpy as np
import pandas as pd

from benchmarks import data_folder
from benchmarks.engine.inference import error, masks
from jaxssm import factorial, lgssm
from jaxssm.io import read_recording

STEPS = 4096
SOURCES = [[0.5]] * 4 + [[10, 11]] * 4 + [[20, 21]] * 4 + [[60]] * 4


def cast(tree, dtype):
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def oscillators(radius=0.995, noise=0.3, driven=(1, 1), referenced=False):
    """24 rotations of unit variance at 0.5–50 Hz, sampled at 512 Hz, in four channels."""
    model = peers.rotations(48, 4, 1, radius, band=(0.5, 50))[0]
    drive = (1 - radius**2) * np.diag(np.tile(driven, 24))
    model = model.replace(transition_cov=drive, emission_cov=noise * np.eye(4))
    if referenced:
        model = model.replace(emission=model.emission - model.emission.mean(axis=0))
    return jax.device_put(cast((model, lgssm.simulate(jax.random.key(0), model, STEPS)[1]), "f4"))


def in_turns(function, data, *rest):
    """The result and the best time in float32 and float64. They take turns, as speeds drift."""
    runs = [functools.partial(function, *cast(data, dtype), *rest) for dtype in ("f4", "f8")]
    found = jax.block_until_ready([run() for run in runs])
    seconds = [peers.best_time(run, 0.3)[1] for run in runs * 3]
    return found, np.round(1e3 * np.reshape(seconds, (3, 2)).min(axis=0), 1)


def guards():
    gaps, scattered = masks(STEPS, 4)["gaps"], np.random.default_rng(0).random(STEPS) > 0.5
    sums, usual = lgssm.expected_statistics, oscillators()
    cases = {
        "radius 0.995": (sums, usual),
        "radius 0.99999": (sums, oscillators(0.99999)),
        "noise 1e-3": (sums, oscillators(noise=1e-3)),
        "noise 1e-6": (sums, oscillators(noise=1e-6)),
        "noise 1e-6, average reference": (sums, oscillators(noise=1e-6, referenced=True)),
        "noise 1e-9": (sums, oscillators(noise=1e-9)),
        "singular transition_cov": (sums, oscillators(driven=(2, 0))),
        "five gaps": (sums, usual, gaps),
        "five gaps, noise 1e-3": (sums, oscillators(noise=1e-3), gaps),
        "half missing at random": (sums, usual, scattered),
        "filter": (lgssm.filter, usual),
        "smooth": (lgssm.smooth, usual),
        "smooth, noise 1e-6": (lgssm.smooth, oscillators(noise=1e-6)),
        "smooth, half missing": (lgssm.smooth, usual, scattered),
    }
    rows = {}
    for name, (task, data, *mask) in cases.items():
        found, times = in_turns(task, data, *mask)
        rows[name] = found[0].method, times[0], found[1].method, times[1], f"{error(*found):.0e}"
    print(pd.DataFrame(rows, ["float32", "ms", "float64", "ms", "error"]).T.to_string())


def gradients():
    cases = {
        "radius 0.995": oscillators(),
        "radius 0.99999": oscillators(0.99999),
        "noise 1e-3": oscillators(noise=1e-3),
        "noise 1e-6": oscillators(noise=1e-6),
        "noise 1e-6, average reference": oscillators(noise=1e-6, referenced=True),
    }
    rows, slope = {}, jax.jit(jax.grad(lgssm.log_likelihood))
    for name, data in cases.items():
        found, times = in_turns(slope, data)
        expected = jax.grad(lgssm.log_likelihood)(*cast(data, "f8"), None, "sqrt")
        rows[name] = *times, f"{error(found[0], expected):.0e}"
    print(pd.DataFrame(rows, ["float32, ms", "float64, ms", "error"]).T.to_string())


def eeg(iterations=300):
    """Ten seconds of OpenBCI's sample, less only each channel's mean."""
    y = read_recording(data_folder() / "eeg/openbci-raw.txt").get_data()[4:8, 5000:7500].T
    y, runs = y - y.mean(axis=0), {}
    for dtype in ("float32", "float64"):
        start = factorial.initialize(y.astype(dtype), SOURCES, 250)
        runs[dtype] = functools.partial(factorial.fit, start, y, max_iterations=iterations)
    fits, seconds = [jax.block_until_ready(run()) for run in runs.values()], []
    # They take turns, since a machine's speed drifts.
    for run in [*runs.values()] * 3:
        began = time.perf_counter()
        jax.block_until_ready(run())
        seconds.append(time.perf_counter() - began)
    for dtype, found, least in zip(runs, fits, np.reshape(seconds, (3, 2)).min(0), strict=True):
        each = 1e3 * least / found.iterations
        print(f"{dtype}: {found.objective:.0f} in {found.iterations} iterations of {each:.1f} ms")
    single, same = fits[0].params, cast(fits[0].params, "float64")
    ours, exact = factorial.separate(single, y), factorial.separate(same, y)
    print(
        f"The float32 model, evaluated in float64: the bound differs by "
        f"{abs(fits[0].objective - factorial.bound(same, y)):.2f} nats, and a source by "
        f"{np.max(np.abs(ours - exact).max(axis=0) / np.abs(exact).max(axis=0)):.0e} of its peak"
    )


if __name__ == "__main__":
    experiments = {run.__name__: run for run in (guards, gradients, eeg)}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
