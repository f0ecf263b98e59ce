"""Variational EM."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxssm.numerics import Fit, compiled, iterate_plainly, solve
from jaxssm.switching import _lags
from jaxssm.switching._inference import (
    Belief,
    Moments,
    at_rest,
    bound,
    sweep,
    whitened,
    whitening_taps,
)
from jaxssm.switching._model import SwitchingModel, checked

_PRIOR_FRAMES = 100  # The starting levels and transitions count as this many frames at each level.
FLOOR = 1e-3  # of the power of the steps from sample to sample


class _State(NamedTuple):
    model: SwitchingModel
    belief: Belief
    fresh: Float[Array, ""]  # 1 before the first sweep


def fit(
    model: SwitchingModel,
    y: Float[ArrayLike, "*pieces steps channels"],
    mask: Bool[ArrayLike, "*pieces steps"] | None = None,
    *,
    max_iterations: int = 10,
    tolerance: float = 1e-4,
) -> Fit[SwitchingModel]:
    """Learn the patterns, dynamics, levels, transitions and the background's spectra.

    The objective is the lower bound on the log evidence plus a log prior. The prior draws the
    levels and transitions towards their start, and keeps a white floor under the background, so
    that a band which was filtered out cannot dominate. `unmixing` and `trust` stay as given. The
    result is differentiable in the start and in y, through the sweeps that ran.

    Args:
        model: the start, as from `initialize`.
        y: the data. Pieces are independent.
        mask: True where a step is observed.
        max_iterations: the most sweeps.
        tolerance: stop when a sweep gains less than this many nats a step and channel.

    Returns:
        The fit, whose `params` are the model.

    Raises:
        ValueError: if the shapes of the model, y and the mask disagree.
    """
    return _fit(*checked(model, y, mask), max_iterations, tolerance)


@compiled
def _fit(
    start: SwitchingModel, y: Array, mask: Array, max_iterations: int, tolerance: float
) -> Fit[SwitchingModel]:
    y = jnp.where(mask[..., None], y, 0)
    weights = jax.vmap(_lags.counted, (0, None))(mask, start.background.shape[1]).astype(y.dtype)
    # As if this much white noise lay on each channel.
    floors = FLOOR * jnp.sum(weights[:, 1:, None] * jnp.diff(y, axis=1) ** 2) / y.shape[-1]
    floors *= jnp.sum(start.unmixing**2, axis=1)

    def step(state: _State) -> tuple[Array, _State]:
        model, paths = state.model, jnp.moveaxis(state.belief.means, 0, 2)
        residual = jax.vmap(whitened, (None, 0, 0))(model, y - paths @ model.mixing.T, mask)[0]
        residual, belief, moments = sweep(model, residual, weights, state.belief, state.fresh > 0.5)
        totals, means = jax.tree.map(lambda x: x.sum(axis=1), moments), belief.means.swapaxes(0, 1)
        new = _with_sources(model, start, totals)
        new = _with_mixing(new, y, mask, means, totals.seen_covs)
        new = _with_background(new, y, weights, means, totals.seen_covs, floors)
        log_variances = -jnp.log(jnp.einsum("kpfm,km->kpf", moments.probabilities, 1 / new.levels))
        value = bound(model, residual, weights, moments) + _log_prior(model, start, floors)
        return value, _State(new, Belief(belief.means, log_variances), jnp.zeros_like(value))

    rest = at_rest(start, *mask.shape)
    terms = weights.sum() * y.shape[-1]
    first = _State(start, rest, jnp.ones((), y.dtype))
    limits: dict = {"max_iterations": max_iterations, "tolerance": tolerance * terms}
    found = iterate_plainly(step, first, terms=terms, **limits)
    return Fit(found.params.model, found.objective, found.trace, found.iterations, found.status)


def _log_prior(model: SwitchingModel, start: SwitchingModel, floors: Array) -> Array:
    """Up to a constant."""
    ratio = start.levels / model.levels
    levels = model.frame / 2 * jnp.sum(jnp.log(ratio) - ratio + 1)
    before, after = (jnp.where(start.transition > 0, m.transition, 1) for m in (start, model))
    moves = jnp.sum(before * jnp.log(before / after))
    return _PRIOR_FRAMES * (levels - moves) - floors @ jnp.sum(whitening_taps(model) ** 2, 1) / 2


def _predictor(moments: Float[Array, "batch taps taps"]) -> Float[Array, "batch order"]:
    return jax.vmap(solve)(moments[:, 1:, 1:], moments[:, 1:, 0])


def _with_sources(model: SwitchingModel, start: SwitchingModel, totals: Moments) -> SwitchingModel:
    seen = jnp.any(model.mixing != 0, axis=0)
    moments = jnp.einsum("kmij,km->kij", totals.level_moments, 1 / model.levels)
    # A skipped source has no moments, and solving with them would put NaN in the gradient.
    moments = jnp.where(
        seen[:, None, None], moments, jnp.eye(moments.shape[1], dtype=moments.dtype)[None]
    )
    dynamics = jax.vmap(optax.tree.where)(seen, _predictor(moments), model.dynamics)
    taps = _lags.error_filter(dynamics)
    energies = jnp.einsum("kmij,ki,kj->km", totals.level_moments, taps, taps)
    prior = _PRIOR_FRAMES * model.frame
    levels = (energies + prior * start.levels) / (totals.steps + prior)
    moves = totals.moves + _PRIOR_FRAMES * start.transition
    transition = moves / moves.sum(axis=-1, keepdims=True)
    return dataclasses.replace(model, dynamics=dynamics, levels=levels, transition=transition)


def _with_mixing(
    model: SwitchingModel, y: Array, mask: Array, means: Array, covs: Array
) -> SwitchingModel:
    """A regression of each whitened direction on the sources, whitened by the same filter."""
    taps = whitening_taps(model)

    def products(y: Array, mask: Array, means: Array) -> tuple[Array, Array]:
        white, weights = whitened(model, y, mask)
        past = _lags.lagged(means.T, taps.shape[1]) * weights[:, None, None]
        return jnp.tensordot(past, past, (0, 0)), jnp.tensordot(white, past, (0, 0))

    inner, outer = (x.sum(axis=0) for x in lax.map(lambda p: products(*p), (y, mask, means)))
    spread = jnp.einsum("kij,ci,cj->ck", covs, taps, taps)
    grams = jnp.einsum("kilj,ci,cj->ckl", inner, taps, taps)
    grams += jax.vmap(jnp.diag)(jnp.where(spread > 0, spread, 1))
    patterns = jax.vmap(solve)(grams, jnp.einsum("cki,ci->ck", outer, taps))
    return dataclasses.replace(model, mixing=solve(model.unmixing, patterns))


def _with_background(
    model: SwitchingModel, y: Array, weights: Array, means: Array, covs: Array, floors: Array
) -> SwitchingModel:
    size = covs.shape[-1]

    def products(y: Array, weights: Array, means: Array) -> Array:
        past = _lags.lagged((y - means.T @ model.mixing.T) @ model.unmixing.T, size)
        return jnp.einsum("tci,tcj->cij", past * weights[:, None, None], past)

    moments = lax.map(lambda piece: products(*piece), (y, weights, means)).sum(axis=0)
    moments += jnp.einsum("ck,kij->cij", (model.unmixing @ model.mixing) ** 2, covs)
    moments += floors[:, None, None] * jnp.eye(size, dtype=y.dtype)[None]
    taps = _lags.error_filter(background := _predictor(moments))
    variances = jnp.einsum("cij,ci,cj->c", moments, taps, taps) / weights.sum()
    return dataclasses.replace(model, background=background, background_var=variances)
