"""Time and check the main job and the engine on this device: `python -m benchmarks device`.

It needs no recordings and no peers. The status is 1 if a check fails.
"""

import os
import sys
import time
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

import jaxssm
from jaxssm import hmm, lgssm, separation, simulate

SECONDS, SFREQ = 60, 250
SUBJECTS = 2 if jax.default_backend() == "cpu" else 32
PRECISIONS = {"float32": 2e-3, "float64": 1e-7}  # with the relative error that each may have

failures = []


def timed(function, *arguments):
    """The result, the time of a second call, and how much longer the first one took."""
    times = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return result, (times[1], times[0] - times[1])


def report(name, times, check, passed):
    failures.extend([] if passed else [name])
    verdict = "" if passed else "  FAILED"
    print(f"{name:46}{times[0]:8.3f}{times[1]:11.1f}  {check}{verdict}", flush=True)


def main_job():
    mixtures = [simulate.eeg(SECONDS, SFREQ, blinks=20, seed=n) for n in range(SUBJECTS)]
    raws = [mixture.to_raw().set_montage("spherical_1005") for mixture in mixtures]
    places = np.array([channel["loc"][:3] for channel in raws[0].info["chs"]])
    y = np.array([mixture.data.T for mixture in mixtures])
    added = np.array([(each.mixing[:, -2:] @ each.sources[-2:]).T for each in mixtures])

    def removed(cleaned):
        """The decibels of hum and blinks that went, on average."""
        errors = np.asarray(cleaned, float) - y[: len(cleaned)] + added[: len(cleaned)]
        return 10 * np.log10(added[: len(cleaned)].var(1).sum(1) / errors.var(1).sum(1)).mean()

    cleaned, times = timed(lambda: [jaxssm.clean(raw).get_data().T for raw in raws])
    usual = removed(cleaned)
    report(f"jaxssm.clean, {SUBJECTS} in turn", times, f"removes {usual:.1f} dB", usual > 15)

    found, times = timed(lambda: jaxssm.decompose_many(raws))
    score = removed(
        [each.apply(raw, "artefacts").get_data().T for each, raw in zip(found, raws, strict=True)]
    )
    report(f"decompose_many of {SUBJECTS}", times, f"removes {score:.1f} dB", score > usual - 1)

    def fit_and_clean(y):
        model = separation.fit(separation.initialize(y, SFREQ, places), y).params
        return model, separation.clean(model, y)

    for dtype in PRECISIONS:
        with jax.enable_x64(dtype == "float64"):
            (models, cleaned), times = timed(jax.jit(jax.vmap(fit_and_clean)), y.astype(dtype))
        name, score = f"jit(vmap(initialize, fit, clean)), {dtype}", removed(cleaned)
        report(name, times, f"removes {score:.1f} dB", score > usual - 1)

    with jax.enable_x64(True):
        along = 1e-5 * np.random.default_rng(0).standard_normal(y.shape)

        def loss(shift, models, y, along, truth):
            cleaned = jax.vmap(separation.clean)(models, y + shift * along)
            return jnp.mean((cleaned - truth) ** 2)

        both, rest = jax.jit(jax.value_and_grad(loss)), (models, y, along, y - added)
        (_, slope), times = timed(both, 0.0, *rest)
        error = abs((both(1e-5, *rest)[0] - both(-1e-5, *rest)[0]) / 2e-5 / slope - 1)
        report("grad of vmap(clean), float64", times, f"{error:.0e} from differences", error < 1e-3)


def kalman(model, y):
    """The smoothed means and the log likelihood, by the textbook's loops."""
    A, Q, C, R = model.transition, model.transition_cov, model.emission, model.emission_cov
    mean, cov, kept, total = model.initial_mean, model.initial_cov, [], 0
    for each in y:
        error, spread = each - C @ mean, C @ cov @ C.T + R
        total -= (
            error @ np.linalg.solve(spread, error) + np.linalg.slogdet(2 * np.pi * spread)[1]
        ) / 2
        gain = np.linalg.solve(spread, C @ cov).T
        mean, cov = mean + gain @ error, cov - gain @ C @ cov
        kept.append((mean, np.linalg.solve(A @ cov @ A.T + Q, A @ cov).T))
        mean, cov = A @ mean, A @ cov @ A.T + Q
    means = [kept[-1][0]]
    for mean, gain in kept[-2::-1]:
        means.append(mean + gain @ (means[-1] - A @ mean))
    return np.array(means[::-1]), total


def forward(initial, transition, log_emissions):
    logs = np.log(initial) + log_emissions[0]
    for row in log_emissions[1:]:
        logs = scipy.special.logsumexp(logs[:, None] + np.log(transition), axis=0) + row
    return scipy.special.logsumexp(logs)


def engine(steps=15_360):
    rng, mixture = np.random.default_rng(0), simulate.random_sources(steps=steps)
    model, y = jax.tree.map(np.asarray, mixture.model), mixture.data.T
    means, likelihood = kalman(model, y)
    ends = [
        kalman(model.replace(emission_cov=x * model.emission_cov), y)[1] for x in (0.999, 1.001)
    ]
    chain = np.full(8, 1 / 8), rng.dirichlet(np.ones(8), 8), rng.standard_normal((steps, 8))

    def slope(model, y):
        return jnp.vdot(jax.grad(lgssm.log_likelihood)(model, y).emission_cov, model.emission_cov)

    runs = {
        f"lgssm.smooth, {method}": (lambda *x, m=method: lgssm.smooth(*x, method=m).means, means)
        for method in ("scan", "parallel")
    } | {
        "lgssm.expected_statistics": (lambda *x: lgssm.expected_statistics(*x).means, means),
        "lgssm.log_likelihood": (lgssm.log_likelihood, likelihood),
        "its gradient": (slope, (ends[1] - ends[0]) / 0.002),
        "hmm.smooth": (lambda *x: hmm.smooth(*x).log_likelihood, forward(*chain)),
    }
    for dtype, tolerance in PRECISIONS.items():
        for name, (run, expected) in runs.items():
            if "parallel" in name and dtype == "float64":  # It compiles for half a minute.
                continue
            with jax.enable_x64(dtype == "float64"):
                given = chain if name.startswith("hmm") else (model, y)
                found, times = timed(jax.jit(run), *jax.device_put(given))
            # The slope is near zero at the truth, so it is judged by the size of its terms.
            size = y.size if run is slope else np.abs(expected).max()
            error = np.abs(np.asarray(found) - expected).max() / size
            allowed = max(tolerance, 1e-5 * (run is slope))  # Differences are no more exact.
            report(f"{name}, {dtype}", times, f"{error:.0e} from NumPy", error < allowed)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    began, device = time.perf_counter(), jax.devices()[0]
    print(f"{jax.device_count()} × {device.device_kind}, JAX {jax.__version__}")
    print(f"{'':46}{'seconds':>8}{'compiling':>11}")
    main_job()
    engine()
    print(f"{len(failures)} checks failed, in {time.perf_counter() - began:.0f} s.")
    sys.exit(bool(failures))
