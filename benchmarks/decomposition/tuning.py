"""A rhythm's prior by gradient, and by a grid: `python -m benchmarks decomposition.tuning [name]`.

Two-second pieces go in turn to fitting, to validation, and to a test that neither search sees.
"""

import functools
import itertools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

import jaxssm
from benchmarks import data_folder
from jaxssm import Source, factorial, simulate
from jaxssm.io import read_recording

jax.config.update("jax_enable_x64", True)

OFF = 3  # Hz
FREQUENCIES, WIDTHS = np.arange(6, 14.1, 0.5), np.geomspace(0.25, 4, 5)


def simulated():
    mixture = simulate.eeg(seconds=60, sfreq=128, channels=6, seed=1)
    kept = [name not in ("theta", "mu") for name in mixture.names]
    data = mixture.data - mixture.mixing[:, ~np.array(kept)] @ mixture.sources[~np.array(kept)]
    return data, 128, 1, [Source(f, dynamics="oscillator") for f in (0, 0, 20, 50)], 10.0


def real():
    raw = read_recording(data_folder() / "eeg/S001R02.edf")
    data = raw.get_data(["O1..", "Oz..", "O2..", "Pz.."], tmax=60)
    frequencies, power = scipy.signal.welch(data, 160, nperseg=1280)
    peak = frequencies[np.argmax(power.mean(axis=0) * (frequencies > 5))]
    background = [Source(0, dynamics="oscillator", bandwidth=2, reach=40)] * 4
    # Without sources of its own, beta would pull the tuned rhythms up towards it.
    beta = [Source(20, dynamics="oscillator", bandwidth=6, reach=5)] * 4
    return data, 160, 3, background + beta, peak


def timed(run):
    """The result, its seconds, and those of compiling."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - start)
    return result, seconds[1], seconds[0] - seconds[1]


def thirds(data, sfreq):
    pieces = (data / data.std()).T.reshape(-1, 2 * sfreq, len(data))
    return [p - p.mean(1, keepdims=True) for p in (pieces[n::3] for n in range(3))]


def eight():
    """Four rhythms' frequencies and widths. A grid of five a side would take 390,625 fits."""
    train, validation, test = thirds(simulate.eeg(60, 128, channels=6, seed=1).data, 128)
    first = {"frequencies": np.array([4.5, 8.5, 12, 18]), "log widths": np.zeros(4) + 0.7}
    others = [Source(f, dynamics="oscillator") for f in (0, 0, 50)]
    start = factorial.initialize(train, [*map(Source, first["frequencies"]), *others], 128)

    def score(prior, y=validation):
        model = start.with_prior(
            frequencies=jnp.append(prior["frequencies"], np.array([0, 0, 50])),
            bandwidths=jnp.append(
                jnp.exp(prior["log widths"]), np.array([s.bandwidth for s in others])
            ),
            transition_precision=np.repeat([1e7, 0], [4, 3]),
        )
        fitted = factorial.fit(model, train, max_iterations=2000).params
        return factorial.log_likelihood(fitted, y).sum()

    began = time.perf_counter()
    found = jax.device_get(jaxssm.tune(score, first, max_iterations=25).params)
    seconds, jitted, rng = time.perf_counter() - began, jax.jit(score), np.random.default_rng(0)
    began, tried = time.perf_counter(), []
    while time.perf_counter() - began < seconds:
        steps = {"frequencies": rng.uniform(-3, 3, 4), "log widths": rng.uniform(-1.5, 0.7, 4)}
        prior = jax.tree.map(np.add, first, steps)
        tried.append((float(jitted(prior, validation)), prior))
    print(f"Each search had {seconds:.0f} s, with compiling. The truth is 6, 10, 10.5 and 20 Hz.")
    best = max(tried, key=lambda pair: pair[0])[1]
    for name, prior in (("start", first), (f"{len(tried)} random", best), ("gradient", found)):
        print(f"{name}: {prior['frequencies'].round(1)} Hz; test {jitted(prior, test):.1f}")


def compare(data, sfreq, rhythms, others, peak, widths=True):
    """The `rhythms` share the prior that is tuned, as alpha has several patterns in real EEG."""
    train, validation, test = thirds(data, sfreq)
    start = factorial.initialize(train, [Source(peak - OFF)] * rhythms + others, sfreq)
    rest = [source.frequencies[0] for source in others], [source.bandwidth for source in others]

    def score(prior, y=validation):
        width = jnp.exp(prior["log bandwidth"]) if widths else 1.0
        model = start.with_prior(
            frequencies=jnp.array([prior["frequency"]] * rhythms + rest[0]),
            bandwidths=jnp.array([width] * rhythms + rest[1]),
            transition_precision=np.repeat([1e7, 0], [rhythms, len(others)]),
        )
        fitted = factorial.fit(model, train, max_iterations=2000).params
        return factorial.log_likelihood(fitted, y).sum()

    def priors(frequency, bandwidth):
        return {"frequency": np.float64(frequency), "log bandwidth": np.log(bandwidth)}

    jitted, first = jax.jit(score), priors(peak - OFF, 1.0)
    points = list(
        itertools.starmap(priors, itertools.product(FREQUENCIES, WIDTHS if widths else [1.0]))
    )
    best, *grid = timed(lambda: max(points, key=lambda prior: jitted(prior, validation)))
    found, *gradient = timed(functools.partial(jaxssm.tune, score, first, max_iterations=20))
    print(f"The peak is at {peak:.2f} Hz")
    for name, prior, seconds in (
        ("start", first, (0, 0)),
        (f"grid of {len(points)}", best, grid),
        (f"{found.iterations} gradient steps", jax.device_get(found.params), gradient),
    ):
        print(
            f"{name}: {prior['frequency']:.2f} Hz, {np.exp(prior['log bandwidth']):.2f} Hz wide; "
            f"validation {jitted(prior, validation):.1f}, test {jitted(prior, test):.1f}; "
            f"{seconds[0]:.0f} s and {seconds[1]:.0f} s of compiling"
        )


if __name__ == "__main__":
    experiments = {
        "simulated": lambda: compare(*simulated()),
        "real": lambda: compare(*real(), widths=False),
        "eight": eight,
    }
    for name in sys.argv[1:] or experiments:
        experiments[name]()
