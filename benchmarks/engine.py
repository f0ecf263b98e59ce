"""The E-step and the gradient beside their peers: `python benchmarks/engine.py [model|scaling]`."""

import functools
import sys

import peers  # isort: skip (it limits the BLAS threads before NumPy loads)
import jax
import numpy as np
import pandas as pd

from jaxssm import lgssm

# States, channels and steps.
MODELS = {
    "letter": (48, 4, 1536),
    "long": (48, 4, 15_360),
    "wide": (12, 32, 15_360),
    "small": (4, 2, 100_000),
}


def compare(name):
    data = peers.rotations(*MODELS[name])
    cyclic, scalar = (
        functools.partial(task, method="cyclic")
        for task in (lgssm.expected_statistics, lgssm.log_likelihood)
    )
    runs = {
        "E-step, auto": peers.jitted(lgssm.expected_statistics, *data),
        "E-step, auto, no jit": peers.called(lgssm.expected_statistics, *data),
        "E-step, cyclic": peers.jitted(cyclic, *data),
        "statsmodels": (*peers.best_time(peers.statsmodels_smoother(*data)), np.nan),
        "dynamax": peers.jitted(peers.dynamax_smoother, *data),
        "cuthbert": peers.jitted(peers.cuthbert_smoother, *data),
        "gradient, auto": peers.jitted(jax.grad(lgssm.log_likelihood), *data),
        "gradient, cyclic": peers.jitted(jax.grad(scalar), *data),
        "dynamax gradient": peers.jitted(jax.grad(peers.dynamax_likelihood), *data),
    }
    results, times, compiling = ({k: run[n] for k, run in runs.items()} for n in range(3))
    means, slope = results["E-step, auto"].means, results["gradient, auto"].transition
    np.testing.assert_allclose(means, results["statsmodels"], atol=1e-6)
    np.testing.assert_allclose(means, results["dynamax"].smoothed_means, atol=1e-5)
    np.testing.assert_allclose(means[-100:], results["cuthbert"][0][-100:], atol=1e-3)
    np.testing.assert_allclose(slope, results["dynamax gradient"].transition, rtol=1e-3, atol=1e-2)
    table = pd.DataFrame({"ms": 1e3 * pd.Series(times), "compile (s)": compiling})
    fastest = min(times[peer] for peer in ("statsmodels", "dynamax", "cuthbert"))
    print(f"\n{name}: states, channels and steps {MODELS[name]}", table.round(2), sep="\n")
    print(
        f"auto: E-step {fastest / times['E-step, auto']:.0f}× the fastest peer, "
        f"gradient {times['dynamax gradient'] / times['gradient, auto']:.0f}× dynamax"
    )


def scaling():
    rows = {}
    for steps in (15_360, 153_600, 1_536_000):
        data = peers.rotations(48, 4, steps)
        program = jax.jit(lgssm.expected_statistics).lower(*data).compile()
        memory = program.memory_analysis()
        rows[steps] = {
            "ms": 1e3 * peers.best_time(functools.partial(program, *data))[1],
            "MB": (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6,
        }
    print("\nE-step at 48 states, by steps", pd.DataFrame(rows).T.round(1), sep="\n")


if __name__ == "__main__":
    for name in sys.argv[1:] or [*MODELS, "scaling"]:
        scaling() if name == "scaling" else compare(name)
