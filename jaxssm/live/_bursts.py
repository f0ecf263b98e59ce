"""The sources that come and go: a detector finds their levels, and a Kalman filter their values.

The detector is the switching model's first guess, made causal. It runs `lead` samples ahead of the
filter, whose state holds enough of each source's past to smooth it by `lag` more.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxssm import switching
from jaxssm.live._spectra import autoregression, promptest
from jaxssm.numerics import dot, whitener
from jaxssm.separation import Timeline

_MOST_STATES, _ORDERS = 64, (4, 12)
_MATCH_SECONDS = 0.4
_OWN_RANGE = 1e-3  # Frequencies this far under a source's peak do not count for its level.
_GAUGE = 2  # the level whose filter measures the background
_ADAPT_SECONDS = 20
_ALWAYS, _CLIP = 0.05, 9  # the least weight of a sample in adapting, and its largest squared size
# Offline, a second sweep raises the levels that the first guess left low. Here none follows.
_MORE_TRUST, _MORE_DRIVE = 2.5, 3


class Bursts(eqx.Module):
    unmixing: Float[Array, "rank channels"]  # to directions whose drives have unit variance
    predictors: Float[Array, "order rank"]
    emission: Float[Array, "rank states"]  # the states are lags, each of all sources
    dynamics: Float[Array, "2 sources"]
    filters: Float[Array, "sources rank"]
    matches: Float[Array, "sources levels taps"]
    costs: Float[Array, "sources levels"]
    gauge: Float[Array, " sources"]  # the power of one match at rest
    trust: Float[Array, " sources"]
    levels: Float[Array, "sources levels"]
    transition: Float[Array, "sources levels levels"]
    pace: Float[Array, ""]  # of adapting
    frame: int = eqx.field(static=True)
    lead: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)


class Detector(NamedTuple):
    directions: Float[Array, "order rank"]  # the latest first, as in `courses`
    courses: Float[Array, "sources taps"]
    unbroken: Int[Array, ""]
    place: Int[Array, ""]  # in the latest frame
    priors: Float[Array, "frames sources levels"]  # the latest last, as in `fits`
    fits: Float[Array, "frames sources levels"]
    sizes: Float[Array, " sources"]  # of the background, against the fit's


class Filter(NamedTuple):
    mean: Float[Array, " states"]
    cov: Float[Array, "states states"]
    noise: Float[Array, " rank"]


def design_bursts(
    unmixing: Float[np.ndarray, "rank channels"],
    noise: Float[np.ndarray, "rank frequencies"],
    mixing: Float[np.ndarray, "channels sources"],
    power: Float[np.ndarray, "sources levels frequencies"],
    slow: Bool[np.ndarray, " sources"],
    weights: Float[np.ndarray, " sources"],
    sfreq: float,
    delay: int,
) -> Bursts:
    """From the spectra of the background's directions, and of each source at each level."""
    order = int(np.clip(_MOST_STATES // len(slow) - 1, *_ORDERS))
    predictors, variances = autoregression(noise, order)
    unmixing, noise = unmixing / np.sqrt(variances)[:, None], noise / variances[:, None]
    patterns, taps = unmixing @ mixing, np.insert(-predictors, 0, 1, axis=1)

    dynamics, drives = autoregression(power[:, -1], 2)
    dynamics[slow] = switching.slow_dynamics(sfreq)
    drives = np.where(slow, power[:, -1, 0] * (1 - dynamics.sum(axis=1)) ** 2, drives)
    levels = drives[:, None] * power[:, :, 0] / power[:, -1:, 0]
    shapes = power[:, -1] / power[:, -1].max(axis=1, keepdims=True)
    in_band = (shapes / (shapes + _OWN_RANGE))[:, None]

    ratios = power[:, _GAUGE] * (patterns.T**2 @ (1 / noise))
    filters = patterns.T * (ratios / (1 + ratios) @ (1 / noise).T)
    filters /= np.vecdot(filters, patterns.T)[:, None]
    ratios = power / (rest := filters**2 @ noise)[:, None]
    shares = in_band * ratios / (1 + ratios)
    lag = min(order, delay // 2)
    parts: tuple = (
        unmixing,
        predictors.T,
        (taps[:, :, None] * patterns[:, None]).reshape(len(taps), -1),
        dynamics.T,
        filters,
        promptest(shares / rest[:, None], round(_MATCH_SECONDS * sfreq)),
        np.mean(in_band * np.log1p(ratios), axis=-1),
        np.mean(shares[:, _GAUGE] * (1 + ratios[:, 0]), axis=-1),
        np.minimum(_MORE_TRUST * weights, 1),
        levels,
        np.where(slow[:, None, None], switching.SLOW_MOVES, switching.FAST_MOVES),
        np.float64(1 / (_ADAPT_SECONDS * sfreq)),
        Timeline(sfreq, 0).frame,
        delay - lag,
        lag,
    )
    return Bursts(*parts)


def start(model: Bursts) -> tuple[Detector, Filter]:
    (rank, states), zeros = model.emission.shape, jnp.zeros_like
    frames = -(-model.lead // model.frame) + 1
    priors = jnp.repeat(model.transition[None, :, 0], frames, axis=0)
    history = zeros(model.predictors), zeros(model.matches[:, 0]), jnp.int32(0), jnp.int32(0)
    detector = Detector(*history, priors, zeros(priors), jnp.ones_like(model.trust))
    mean = zeros(model.emission[0])
    cov = jnp.zeros((states, states), mean.dtype)
    return detector, Filter(mean, cov, jnp.ones(rank, mean.dtype))


def detect(
    model: Bursts, state: Detector, y: Float[Array, " channels"], seen: Bool[Array, ""]
) -> tuple[Detector, Float[Array, " rank"], Bool[Array, ""]]:
    """Also the background's drive if y held no source, and whether that can be known."""
    directions = dot(model.unmixing, y)
    white = directions - jnp.sum(model.predictors * state.directions, axis=0)
    unbroken = jnp.where(seen, jnp.minimum(state.unbroken, len(model.predictors)) + 1, 0)
    counted = unbroken > len(model.predictors)
    courses = jnp.column_stack([dot(model.filters, directions), state.courses[:, :-1]])
    gains = jnp.sum(model.matches * courses[:, None], axis=-1) ** 2 / state.sizes[:, None]

    latest = _normalized(state.priors[-1] * _weights(state.fits[-1]))
    moved = jnp.sum(latest[:, :, None] * model.transition, axis=1)
    pairs = (state.priors, moved), (state.fits, jnp.zeros_like(moved))
    turned = tuple(jnp.concatenate([old[1:], new[None]]) for old, new in pairs)
    priors, fits = optax.tree.where(state.place == 0, turned, (state.priors, state.fits))
    fits = fits.at[-1].add(counted * model.trust[:, None] / 2 * (gains - model.costs))

    pace = model.pace * counted * (latest[:, 0] + _ALWAYS)
    sizes = state.sizes * (1 + pace * (jnp.minimum(gains[:, _GAUGE] / model.gauge, _CLIP) - 1))
    past = jnp.concatenate([directions[None], state.directions[:-1]])
    place = (state.place + 1) % model.frame
    return Detector(past, courses, unbroken, place, priors, fits, sizes), white, counted


def drives(model: Bursts, state: Detector) -> Float[Array, " sources"]:
    """The variance of each source's drive, `lead` samples ago."""

    def back(later: Array, weights: Array) -> tuple[Array, Array]:
        both = _normalized(weights * later)
        return jnp.sum(model.transition * both[:, None], axis=2), both

    weights = _weights(state.fits)
    ahead = lax.scan(back, jnp.ones_like(weights[0]), weights, reverse=True, unroll=4)[1]
    frame = len(ahead) - 1 + ((state.place - 1) % model.frame - model.lead) // model.frame
    probabilities = _normalized(state.priors[frame] * ahead[frame])
    levels = jnp.exp(jnp.sum(probabilities * jnp.log(model.levels), axis=1))
    return _MORE_DRIVE * state.sizes * levels


def update(
    model: Bursts, state: Filter, drives: Array, white: Array, counted: Array
) -> tuple[Filter, Float[Array, " sources"]]:
    """Also the sources, `lag` samples before `white`."""
    count = len(drives)

    def moved(rows: Array) -> Array:
        first, second = model.dynamics[:, :, None]
        newest = first * rows[:count] + second * rows[count : 2 * count]
        return jnp.concatenate([newest, rows[:-count]])

    mean = moved(state.mean[:, None])[:, 0]
    cov = moved(moved(state.cov).T) + jnp.diag(jnp.pad(drives, (0, len(mean) - count)))
    shared = dot(cov, model.emission.T)
    root = whitener(dot(model.emission, shared) + jnp.diag(state.noise))[0] * counted
    half, error = dot(shared, root.T), dot(root, white - dot(model.emission, mean))
    mean = mean + dot(half, error)

    # Each direction's squared error, over its expectation, given all the others.
    sizes = jnp.sum(root * error[:, None], axis=0) ** 2 / (jnp.sum(root**2, axis=0) + ~counted)
    noise = state.noise * (1 + model.pace * counted * (jnp.minimum(sizes, _CLIP) - 1))
    return Filter(mean, cov - dot(half, half.T), noise), mean.reshape(-1, count)[model.lag]


def _weights(fits: Array) -> Array:
    # The derivative of a maximum is NaN if XLA rounds it two ways, and this one cancels anyway.
    return jnp.exp(fits - lax.stop_gradient(fits.max(axis=-1, keepdims=True)))


def _normalized(weights: Array) -> Array:
    return weights / weights.sum(axis=-1, keepdims=True)
