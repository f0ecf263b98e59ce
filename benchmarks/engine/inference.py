"""Kalman inference beside its peers: `python -m benchmarks engine.inference [model|scaling]`."""

import functools
import sys

from benchmarks.engine import peers  # isort: skip (it limits BLAS threads before NumPy loads)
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


def masks(steps, channels):
    """5% of the steps in five runs, one channel for a sixth of them, and 5% at random."""
    rng, runs, stretch = (
        np.random.default_rng(0),
        np.ones(steps, bool),
        np.ones((steps, channels), bool),
    )
    for start in (np.arange(5) + rng.uniform(0.1, 0.8, 5)) * steps / 5:
        runs[int(start) :][: steps // 100] = False
    stretch[steps // 3 : steps // 2, 1] = False
    return {"gaps": runs, "a channel out": stretch, "random gaps": rng.random(steps) > 0.05}


def compare(name):
    model, y = data = peers.rotations(*MODELS[name])
    rows, gradient = {}, jax.jit(jax.grad(lgssm.log_likelihood))

    def add(label, peer, function, *arguments):
        result, seconds, compiling = peers.called(function, *arguments)
        rows[label] = {"ms": 1e3 * seconds, "peer": 1e3 * peer, "ratio": peer / seconds}
        rows[label]["compiling (s)"] = compiling
        return result

    def statsmodels(*arguments, **options):
        return peers.best_time(peers.statsmodels_smoother(*arguments, **options))

    def close(a, b):
        np.testing.assert_allclose(a, b, atol=1e-5)

    means, smoother = statsmodels(*data)
    found, jax_smoother, first = peers.called(jax.jit(peers.dynamax_smoother), *data)
    close(found.smoothed_means, means)
    found, third, _ = peers.jitted(peers.cuthbert_smoother, *data)
    np.testing.assert_allclose(found[0][-100:], means[-100:], atol=1e-3)
    print(f"\n{name} {MODELS[name]}, smoothers in s: statsmodels {smoother:.2f}, ", end="")
    print(f"dynamax {jax_smoother:.2f} (+{first:.1f} compiling), cuthbert {third:.2f}")
    smoother = min(smoother, jax_smoother, third)
    close(add("smooth", smoother, lgssm.smooth, *data).means, means)
    add("E-step, not under jit", smoother, lgssm.expected_statistics, *data)
    exact = add("E-step", smoother, jax.jit(lgssm.expected_statistics), *data)
    close(exact.means, means)

    filtered, seconds = statsmodels(*data, smooth=False)
    others = peers.dynamax_filter, functools.partial(peers.cuthbert_smoother, smooth=False)
    seconds = min(seconds, *(peers.jitted(other, *data)[1] for other in others))
    close(add("filter", seconds, lgssm.filter, *data).means, filtered)

    slopes, by_autodiff, _ = peers.jitted(jax.grad(peers.dynamax_likelihood), *data)
    exact = add("gradient", by_autodiff, gradient, *data)
    np.testing.assert_allclose(exact.transition, slopes.transition, rtol=1e-3, atol=1e-2)
    single = jax.tree.map(lambda x: x.astype("float32"), data)
    print(f"Its error in float32, at the truth: {error(gradient(*single), exact):.0e}")

    # dynamax takes no mask, so its time without one stands in. cuthbert is never the fastest.
    for label, mask in masks(*y.shape).items():
        means, seconds = statsmodels(model, np.where(mask.reshape(len(y), -1), y, np.nan))
        seconds = min(seconds, jax_smoother)
        close(add(f"E-step, {label}", seconds, lgssm.expected_statistics, *data, mask).means, means)
        if label == "gaps":
            add(f"gradient, {label}", by_autodiff, gradient, *data, mask)
    close(add("smooth, random gaps", seconds, lgssm.smooth, *data, mask).means, means)

    gains = np.linspace(0.5, 1.5, len(y))[:, None, None]
    model = model.replace(emission=gains * model.emission, time_varying="emission")
    means, seconds = statsmodels(model, y)
    seconds = min(seconds, peers.jitted(peers.dynamax_smoother, model, y)[1])
    close(add("smooth, time-varying", seconds, lgssm.smooth, model, y).means, means)
    print(pd.DataFrame(rows).T.round(1))


def error(found, exact):
    """The worst over the fields, each against its largest entry."""
    names = [name for name, x in vars(exact).items() if name[0] != "_" and hasattr(x, "shape")]
    pairs = ((getattr(found, name), getattr(exact, name)) for name in names)
    return max(np.abs(a - b).max() / np.abs(b).max() for a, b in pairs)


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
