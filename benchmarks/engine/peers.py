"""The benchmark models, the same inference in other libraries, and the stopwatch."""

import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from cuthbert.gaussian import kalman
from dynamax import linear_gaussian_ssm as dynamax
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
from statsmodels.tsa.statespace import kalman_smoother

from jaxssm import lgssm

jax.config.update("jax_enable_x64", True)


def rotations(states, channels, steps, radius=0.995, seed=0, band=(1, 60)):
    """Rotations across a band of Hz, sampled at 512 Hz, and data from them."""
    angles = 2 * np.pi * np.linspace(*band, states // 2) / 512
    blocks = [radius * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in angles]
    model = lgssm.LGSSM(
        np.zeros(states),
        np.eye(states),
        scipy.linalg.block_diag(*blocks),
        0.01 * np.eye(states),
        np.random.default_rng(seed).standard_normal((channels, states)),
        0.3 * np.eye(channels),
    )
    return jax.device_put(model), lgssm.simulate(jax.random.key(seed), model, steps)[1]


def best_time(run, seconds=1.0):
    """The result, and the least time of at least two runs that fill `seconds`."""
    times = []
    while len(times) < 2 or sum(times) < seconds:
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return result, min(times)


def jitted(function, *arguments):
    """The result, its time, and the time to trace and compile from nothing under `jax.jit`."""
    jax.clear_caches()
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    compiling = time.perf_counter() - start
    return *best_time(lambda: program(*arguments)), compiling


def called(function, *arguments):
    """The same for a function that compiles itself at its first call."""
    jax.clear_caches()
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    first = time.perf_counter() - start
    result, seconds = best_time(lambda: function(*arguments))
    return result, seconds, first - seconds


def to_dynamax(model):
    return make_lgssm_params(*jax.tree.leaves(model))


def dynamax_smoother(model, y):
    return dynamax.lgssm_smoother(to_dynamax(model), y)


def dynamax_filter(model, y):
    return dynamax.lgssm_filter(to_dynamax(model), y)


def dynamax_likelihood(model, y):
    return dynamax_filter(model, y).marginal_loglik


def dynamax_em(start, y, iterations):
    """The log-likelihood at each iteration."""
    peer = dynamax.LinearGaussianSSM(
        *start.emission.T.shape, has_dynamics_bias=False, has_emissions_bias=False
    )
    params, properties = peer.initialize(
        jax.random.key(0),
        initial_mean=start.initial_mean,
        initial_covariance=start.initial_cov,
        dynamics_weights=start.transition,
        dynamics_covariance=start.transition_cov,
        emission_weights=start.emission,
        emission_covariance=start.emission_cov,
    )

    def step(params, _):
        statistics, value = jax.tree.map(lambda x: jnp.asarray(x)[None], peer.e_step(params, y))
        new = peer.m_step(params, properties, statistics, None)[0]
        # Like jaxssm, keep the initial covariance, which one sequence shrinks for ever.
        return new._replace(initial=new.initial._replace(cov=start.initial_cov)), value[0]

    return jax.lax.scan(step, params, length=iterations)[1]


def cuthbert_smoother(model, y, smooth=True):
    """Its first state emits nothing, so its means differ from the others' near the start."""
    covs = model.initial_cov, model.transition_cov, model.emission_cov
    initial, transition, emission = map(jnp.linalg.cholesky, covs)

    def dynamics(_):
        return model.transition, 0 * model.initial_mean, transition

    def observation(row):
        return model.emission, jnp.zeros_like(row), emission, row

    forward = kalman.build_filter(model.initial_mean, initial, dynamics, observation)
    found = cuthbert.filter(forward, y, forward.init_prepare())
    found = cuthbert.smoother(kalman.build_smoother(dynamics), found) if smooth else found
    return found.mean[1:], found.chol_cov


def statsmodels_smoother(model, y, smooth=True):
    """A function to time. It keeps its default shortcut at the steady state."""
    model = jax.device_get(model)
    peer = kalman_smoother.KalmanSmoother(*model.emission.shape[-2:])
    peer.bind(np.array(y))
    peer["design"] = np.moveaxis(model.emission, 0, -1) if model.time_varying else model.emission
    peer["obs_cov"] = model.emission_cov
    peer["transition"], peer["state_cov"] = model.transition, model.transition_cov
    peer["selection"] = np.eye(len(model.transition))
    peer.initialize_known(model.initial_mean, model.initial_cov)
    peer.set_smoother_output(
        kalman_smoother.SMOOTHER_STATE
        | kalman_smoother.SMOOTHER_STATE_COV
        | kalman_smoother.SMOOTHER_STATE_AUTOCOV
    )
    return lambda: peer.smooth().smoothed_state.T if smooth else peer.filter().filtered_state.T
