"""The iterated extended Kalman filter, for any density."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array

from jaxssm import lgssm
from jaxssm.nonlinear._local import evidence
from jaxssm.nonlinear._model import Data, Model, emitted, moved, score
from jaxssm.numerics import dot, half_solve, inline_whitener, symmetrize

_LENGTHS = 0.25 ** np.arange(8)  # that a step may be cut to. A whole one overshoots a large count.


def _update(model: Model, mean: Array, cov: Array, step: Data, iterations: int) -> tuple:
    """Newton's steps towards the mode, in coordinates x where the prediction is standard normal."""
    root = half_solve(cov, mean[:, None])[0]

    def height(x: Array) -> Array:
        return score(model, emitted(model, mean + dot(root, x), step), step) - jnp.sum(x**2) / 2

    def newton(x: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        value, slope, precision = evidence(model, mean + dot(root, x), step)
        gram = dot(root.T, dot(precision, root)) + np.eye(len(x), dtype=x.dtype)
        (white, log_det), here = inline_whitener(gram), value - jnp.sum(x**2) / 2
        pull = dot(white, dot(root.T, slope) - x)
        change, lengths = dot(white.T, pull), jnp.asarray(_LENGTHS, x.dtype)
        heights = jax.vmap(height)(lax.stop_gradient(x[None] + jnp.outer(lengths, change)))
        slack = jnp.finfo(x.dtype).eps ** 0.5 * (1 + jnp.abs(here))
        length = jnp.max(jnp.where(heights >= here - slack, lengths, 0))
        gain = length * (1 - length / 2) * jnp.sum(pull**2)
        return x + length * change, (dot(root, white.T), here + gain - log_det / 2)

    x, (factors, terms) = lax.scan(newton, jnp.zeros_like(mean), length=iterations)
    return mean + dot(root, x), symmetrize(dot(factors[-1], factors[-1].T)), terms[-1]


def run(model: Model, data: Data, iterations: int) -> lgssm.Filtered:
    def advance(belief: tuple[Array, Array], item: tuple[Array, Data]) -> tuple[tuple, tuple]:
        (mean, cov), (first, step) = belief, item
        slope = jax.jacfwd(moved, 1)(model, mean, step)
        ahead = moved(model, mean, step), dot(slope, dot(cov, slope.T)) + model.transition_cov
        mean, cov = optax.tree.where(first, belief, ahead)
        mean, cov, term = _update(model, mean, cov, step, iterations)
        return (mean, cov), (mean, cov, term)

    items = jnp.arange(len(data.y)) == 0, data
    means, covs, terms = lax.scan(advance, (model.initial_mean, model.initial_cov), items)[1]
    return lgssm.Filtered(means, covs, jnp.sum(terms))
