"""The regression of each source's state on its previous one. Arrays lead with the sources' axis.

An oscillator has one noise variance for each pair of states, so its posterior is isotropic in the
plane of damped rotations, and the best rotation within its limits is the nearest one.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm.factorial import _regression as regression
from jaxssm.factorial._prior import Blocks, Prior, diagonal, diagonal_of
from jaxssm.factorial._regression import Spread, Sums, Weights

_DEVIATIONS_IN_REACH = 4


def constrain(prior: Prior, weights: Weights) -> Weights:
    """The nearest weights that the model allows. Padding and dropped sources are white noise."""
    free, fixed = (prior.has(name)[:, None, None] for name in ("free", "fixed"))
    live = prior.real & prior.active[:, None]
    live = live[:, :, None] & live[:, None, :]

    def square(blocks: Blocks) -> Blocks:
        blocks = jnp.where(free, blocks, diagonal(prior.pair_mean(diagonal_of(blocks))))
        return jnp.where(live, blocks, np.eye(live.shape[-1], dtype=blocks.dtype)[None])

    mean = weights.mean
    if prior.has("oscillator").any():
        mean = jnp.where(free, mean, _nearest_rotations(prior, mean))
    mean = jnp.where(live, jnp.where(fixed, prior.center, mean), 0)
    # Unchecked, an oscillator's precision runs away and pins it to its start, which is a guess.
    cap = jnp.where(prior.has("oscillator"), (_DEVIATIONS_IN_REACH / prior.reach) ** 2, jnp.inf)
    held = prior.transition_precision[:, None]
    precision = jnp.where(held > 0, held, jnp.minimum(weights.precision, cap[:, None]))
    return Weights(mean, square(weights.noise_cov), precision, square(weights.moment))


def _nearest_rotations(prior: Prior, blocks: Blocks) -> Blocks:
    cos = prior.pair_mean(diagonal_of(blocks))
    sin = prior.pair_mean(jnp.sum(prior.turn * blocks, axis=-1))
    # The angle of a zero block has no derivative, and NaN there would spoil the whole gradient.
    paired = jnp.any(prior.turn != 0, axis=-1) & ((cos != 0) | (sin != 0))
    reach = prior.reach[:, None]
    cos0, sin0 = jnp.cos(prior.angle), jnp.sin(prior.angle)
    shift = jnp.arctan2(sin * cos0 - cos * sin0, jnp.where(paired, cos * cos0 + sin * sin0, 1))
    angle = prior.angle + jnp.clip(shift, -reach, reach)
    radius = cos * jnp.cos(angle) + sin * jnp.sin(angle)
    largest = 1 - jnp.finfo(radius.dtype).eps ** 0.5
    return prior.rotations(jnp.clip(radius, jnp.exp(-reach), largest), angle)


def spread(prior: Prior, weights: Weights) -> Spread:
    return _uncertain(prior, weights, _covariance(prior, weights))


def penalty(prior: Prior, weights: Weights, spread: Spread) -> Float[Array, ""]:
    each = jax.vmap(functools.partial(regression.penalty, inference=prior.inference))
    counts = _counts(prior)
    return jnp.sum(each(_deviation(prior, weights.mean), weights.precision, counts, spread))


def update(prior: Prior, weights: Weights, sums: Sums) -> Weights:
    """q(A), and then the precision and the state noise that suit it."""
    weights = constrain(prior, weights._replace(moment=sums.ins))
    covariance = _covariance(prior, weights)
    spread = _uncertain(prior, weights, covariance)
    pull = (prior.inference != "ml") * -weights.precision[:, None] * _deviation(prior, weights.mean)
    step = jax.vmap(regression.newton_step)(weights, sums, covariance, pull)
    mean = constrain(prior, weights._replace(mean=weights.mean + step)).mean
    power = jax.vmap(regression.column_power)(_deviation(prior, mean), spread)
    counts, power = (jnp.sum(x, axis=-1, keepdims=True) for x in (_counts(prior), power))
    precision = regression.best_precision(counts, power, weights.precision, prior.inference)
    noise_cov = jax.vmap(regression.scatter)(mean, sums, spread) / sums.samples[:, None, None]
    return constrain(prior, Weights(mean, noise_cov, precision, sums.ins))


def _deviation(prior: Prior, mean: Blocks) -> Blocks:
    return jnp.where(prior.active[:, None, None], mean - prior.center, 0)


def _covariance(prior: Prior, weights: Weights) -> Spread:
    learnt = prior.real & prior.active[:, None] & ~prior.has("fixed")[:, None]
    if not prior.has("free").any():
        each = jax.vmap(functools.partial(regression.covariance, diagonal=True))
        return each(weights, learnt, learnt)
    diagonals = jnp.asarray(~prior.has("free"))
    return jax.vmap(regression.covariance)(weights, learnt, learnt, diagonals)


def _uncertain(prior: Prior, weights: Weights, covariance: Spread) -> Spread:
    # A rotation's two numbers, in any one of its pair's columns, add up to one diagonal entry.
    entries = prior.has("free")[:, None, None] | np.eye(prior.real.shape[1], dtype=bool)[None]
    uncertain = entries & (prior.inference == "vb")
    return jax.vmap(regression.restrict)(covariance, uncertain, _counts(prior), weights.precision)


def _counts(prior: Prior) -> Float[Array, "sources order"]:
    """How many numbers are learnt in each column."""
    each = np.where(prior.has("free"), prior.orders, prior.has("oscillator"))
    return jnp.where(prior.active[:, None], prior.real * each[:, None], 0).astype(prior.angle.dtype)
