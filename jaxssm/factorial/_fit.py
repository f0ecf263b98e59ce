"""Fitting a model, and inference under it."""

import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxssm import lgssm
from jaxssm.factorial._checks import as_pieces
from jaxssm.factorial._model import FLGSSM
from jaxssm.factorial._prior import Prior
from jaxssm.factorial._step import (
    Coordinates,
    Data,
    Pieces,
    engine,
    from_coordinates,
    objective,
    step,
    to_coordinates,
)
from jaxssm.numerics import Fit, Iteration, compiled

Sequences = Float[ArrayLike, "*pieces steps channels"]


class Run(eqx.Module):
    """A fit under way. Advancing it compiles once, whatever the steps and the tolerance."""

    prior: Prior
    state: Iteration[Coordinates]
    unit: Float[Array, ""]  # The fit runs on y / unit, so that units never matter.
    offset: Float[Array, ""]  # what that changes in the objective

    @classmethod
    @compiled
    def start(cls, model: FLGSSM, y: Pieces, max_iterations: int, accelerate: bool = True) -> Self:
        unit = jnp.sqrt(jnp.mean(jnp.diag(model.noise_cov)))
        model = _rescale(model, 1 / unit)
        coordinates = to_coordinates(model._mixing, model._dynamics)
        state = Iteration.start(coordinates, max_iterations, accelerate, gradient=True)
        count = jnp.asarray(y.size, y.dtype)
        if model._prior.inference == "map" and not model._prior.known_mixing:
            count += jnp.sum(model.active, dtype=y.dtype) * y.shape[-1]
        return cls(model._prior, state, unit, -count * jnp.log(unit))

    @compiled
    def advance(
        self, y: Pieces, steps: Int[ArrayLike, ""], tolerance: Float[ArrayLike, ""]
    ) -> Self:
        one = functools.partial(step, self.prior, Data.of(y / self.unit))
        state = self.state.advance(one, jnp.asarray(steps), jnp.asarray(tolerance), y.size)
        return type(self)(self.prior, state, self.unit, self.offset)

    @compiled
    def result(self) -> Fit[FLGSSM]:
        found = self.state.result()
        model = _rescale(from_coordinates(self.prior, found.params), self.unit)
        objective, trace = found.objective + self.offset, found.trace + self.offset
        return Fit(model, objective, trace, found.iterations, found.status)


def _rescale(model: FLGSSM, factor: Array) -> FLGSSM:
    """The same model for y times `factor`."""
    (mean, noise_cov, precision, moment), spread = model._mixing, model._mixing_spread
    weights = type(model._mixing)(
        mean * factor, noise_cov * factor**2, precision / factor**2, moment
    )
    count = jnp.sum(model.active, dtype=mean.dtype) * len(mean)
    log_det = spread.log_det + 2 * count * jnp.log(factor)
    spread = spread._replace(columns=spread.columns * factor, log_det=log_det)
    return FLGSSM(model._prior, weights, model._dynamics, spread, model._dynamics_spread)


def fit(
    model: FLGSSM,
    y: Sequences,
    *,
    max_iterations: int = 500,
    tolerance: float = 1e-6,
    accelerate: bool = True,
) -> Fit[FLGSSM]:
    """Raise `bound` by variational EM. The trace never falls.

    Args:
        model: the start, from `initialize` or an earlier fit.
        y: one sequence, or several of one length, which share the model.
        max_iterations: the most E-steps.
        tolerance: stop when an iteration gains less than this many nats for each entry of y.
        accelerate: False gives plain EM.
    """
    pieces = _data_for(model, y)
    return _fit(model, pieces, max_iterations, jnp.asarray(tolerance, pieces.dtype), accelerate)


@compiled
def _fit(
    model: FLGSSM, y: Pieces, max_iterations: int, tolerance: Array, accelerate: bool
) -> Fit[FLGSSM]:
    run = Run.start(model, y, max_iterations, accelerate)
    return run.advance(y, jnp.int32(max_iterations), tolerance * y.size).result()


def bound(model: FLGSSM, y: Sequences) -> Float[Array, ""]:
    """The objective of `fit`. For "vb" it is the lower bound on log p(y),

        log ∫ exp E_q[log p(y, h | A, W)] dh - KL(q(A) ‖ p(A)) - KL(q(W) ‖ p(W));

    for "map", log p(y, A, W); and for "ml", log p(y | A, W).
    """
    return _bound(model, _data_for(model, y))


@compiled
def _bound(model: FLGSSM, y: Pieces) -> Array:
    return objective(model, Data.of(y), jnp.sum(_each(model.to_lgssm(fluctuations=True), y)))


def log_likelihood(model: FLGSSM, y: Sequences) -> Float[Array, "*pieces"]:
    """log p(y) of each sequence at the parameters' posterior mean: the score for held-out data."""
    return _log_likelihood(model, _data_for(model, y)).reshape(np.shape(y)[:-2])


@compiled
def _log_likelihood(model: FLGSSM, y: Pieces) -> Array:
    return _each(model.to_lgssm(), y)


def _each(chain: lgssm.LGSSM, y: Pieces) -> Float[Array, " pieces"]:
    return jax.vmap(lambda piece: lgssm.log_likelihood(chain, piece, method=engine(y.dtype)))(y)


def separate(
    model: FLGSSM, y: Sequences, *, length: Int[ArrayLike, ""] | None = None
) -> Float[Array, "*pieces steps sources"]:
    """The posterior mean of the sources. Steps from `length` on are padding, and come back zero."""
    length = None if length is None else jnp.asarray(length)
    return _separate(model, _data_for(model, y), length).reshape(*np.shape(y)[:-1], -1)


@compiled
def _separate(model: FLGSSM, y: Pieces, length: Array | None) -> Array:
    chain = model.to_lgssm(fluctuations=True)

    def one(piece: Array) -> Array:
        found = lgssm.expected_statistics(chain, piece, method=engine(y.dtype), length=length)
        return found.means @ model.projection.T

    return one(y[0]) if len(y) == 1 else jax.vmap(one)(y)


def _data_for(model: FLGSSM, y: Sequences) -> Pieces:
    if not isinstance(model, FLGSSM):
        raise TypeError(f"model must come from initialize or fit, got {type(model).__name__}.")
    return as_pieces(y, len(model.mixing)).astype(model.mixing.dtype)
