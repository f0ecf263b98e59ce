"""The whole sequence as one Gaussian, in NumPy: the reference for every method."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.stats

from jaxssm import lgssm

METHODS = ["scan", "sqrt", "parallel", "cyclic"]


def covariance(rng, size, *steps):
    root = rng.standard_normal((*steps, size, size + 2))
    return root @ root.mT / (size + 2)


def random_model(seed=0, states=3, channels=2, inputs=0, fluctuations=False, varying=0):
    """With `inputs` it also has offsets. With `varying` steps, all that can vary does."""
    rng, time = np.random.default_rng(seed), (varying,) if varying else ()
    transition = rng.standard_normal((*time, states, states))
    radius = np.abs(np.linalg.eigvals(transition)).max(axis=-1)
    parameters = {
        "transition": 0.9 * transition / radius[..., None, None],
        "transition_cov": covariance(rng, states, *time),
        "emission": rng.standard_normal((*time, channels, states)),
        "emission_cov": covariance(rng, channels, *time),
    }
    for side, size in (("transition", states), ("emission", channels)):
        if inputs:
            parameters[f"{side}_offset"] = rng.standard_normal((*time, size))
            parameters[f"{side}_input"] = rng.standard_normal((*time, size, inputs))
        if fluctuations:
            parameters[f"{side}_fluctuation"] = 0.1 * covariance(rng, states, *time)
    start = rng.standard_normal(states), covariance(rng, states)
    return lgssm.LGSSM(*start, **parameters, time_varying=list(parameters) if varying else ())


def companion():
    """An autoregression of order 3, seen without noise in one of two channels."""
    transition = np.array([[1.2, -0.6, 0.1], [1, 0, 0], [0, 1, 0]])
    emission = np.array([[1.0, 0, 0], [0.5, 0, 1]])
    return lgssm.LGSSM(
        np.zeros(3), np.eye(3), transition, np.diag([1.0, 0, 0]), emission, np.diag([0, 0.5])
    )


def rotations(radius, angles, channels, noise=0.3, seed=0):
    blocks = [radius * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in angles]
    states = 2 * len(angles)
    return lgssm.LGSSM(
        np.zeros(states),
        np.eye(states),
        scipy.linalg.block_diag(*blocks),
        (1 - radius**2) * np.eye(states),
        np.random.default_rng(seed).standard_normal((channels, states)),
        noise * np.eye(channels),
    )


def draw(model, steps, seed=0):
    """Observations of a model that has only the six usual parameters."""
    rng = np.random.default_rng(seed)
    states = rng.multivariate_normal(0 * model.initial_mean, model.transition_cov, steps)
    states[0] = rng.multivariate_normal(model.initial_mean, model.initial_cov)
    for t in range(1, steps):
        states[t] += model.transition @ states[t - 1]
    noise = rng.multivariate_normal(np.zeros(len(model.emission)), model.emission_cov, steps)
    return states @ model.emission.T + noise


def joint(model, steps, inputs=None):
    """The mean and covariance of all states, then all observations."""

    def each(name):
        value = np.asarray(getattr(model, name))
        return value[:steps] if name in model.time_varying else np.stack([value] * steps)

    def offsets(side, size):
        if getattr(model, f"{side}_offset") is None:
            return np.zeros((steps, size))
        return each(f"{side}_offset") + np.einsum(
            "tij,tj->ti", each(f"{side}_input"), inputs[:steps]
        )

    channels, states = np.shape(model.emission)[-2:]
    lag = np.zeros((steps, states, steps, states))
    lag[np.arange(1, steps), :, np.arange(steps - 1)] = each("transition")[1:]
    unroll = np.linalg.inv(np.eye(steps * states) - lag.reshape(steps * states, -1))
    lift = np.vstack([unroll, scipy.linalg.block_diag(*each("emission")) @ unroll])
    mean = lift @ np.concatenate([model.initial_mean, *offsets("transition", states)[1:]])
    cov = lift @ scipy.linalg.block_diag(model.initial_cov, *each("transition_cov")[1:]) @ lift.T
    mean[steps * states :] += offsets("emission", channels).ravel()
    cov[steps * states :, steps * states :] += scipy.linalg.block_diag(*each("emission_cov"))
    return mean, cov, each


def posterior(model, y, mask=None, inputs=None):
    steps, states = len(y), len(model.initial_mean)
    size, time = steps * states, np.arange(steps)
    mask = np.broadcast_to(True if mask is None else np.reshape(mask, (steps, -1)), y.shape)
    mean, cov, each = joint(model, steps, inputs)
    seen = size + np.flatnonzero(mask)
    residual, outer = y[mask] - mean[seen], cov[np.ix_(seen, seen)]
    log_likelihood = scipy.stats.multivariate_normal(cov=outer).logpdf(residual)
    gain = np.linalg.solve(outer, cov[seen, :size]).T
    mean, cov = mean[:size] + gain @ residual, cov[:size, :size] - gain @ cov[seen, :size]
    if model.emission_fluctuation is not None:
        extra = scipy.linalg.block_diag(
            *each("emission_fluctuation") * mask.any(axis=1)[:, None, None]
        ) + scipy.linalg.block_diag(*each("transition_fluctuation")[1:], np.zeros((states,) * 2))
        shrink = np.eye(size) + cov @ extra
        pulled = np.linalg.solve(shrink, mean)
        log_likelihood -= (np.linalg.slogdet(shrink)[1] + mean @ extra @ pulled) / 2
        mean, cov = pulled, np.linalg.solve(shrink, cov)
    means, blocks = mean.reshape(steps, states), cov.reshape(steps, states, steps, states)
    covs, cross_covs = blocks[time, :, time], blocks[time[:-1], :, time[1:]]
    moments = covs + means[:, :, None] * means[:, None]
    return SimpleNamespace(
        log_likelihood=log_likelihood,
        means=means,
        cov=cov,
        covs=covs,
        cross_covs=cross_covs,
        second_moment=moments.sum(axis=0),
        cross_moment=cross_covs.sum(axis=0) + means[:-1].T @ means[1:],
        initial_moment=moments[0],
        final_moment=moments[-1],
    )


def fields(result):
    return {name: value for name, value in vars(result).items() if not name.startswith("_")}


def assert_matches(found, expected, tolerance=1e-8):
    """Every field of `found`. Padding past the expected length must be zero."""
    for name, value in fields(found).items():
        wanted = getattr(expected, name)
        if name == "means":
            wanted = np.pad(wanted, ((0, len(value) - len(wanted)), (0, 0)))
        np.testing.assert_allclose(value, wanted, rtol=0, atol=tolerance, err_msg=name)
