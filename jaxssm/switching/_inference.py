"""Structured variational inference: q = Π_k q(x_k)·q(s_k), with each factor a whole chain.

Given the rest, q(x_k) is a Gaussian chain for `lgssm`, and q(s_k) a discrete one for `hmm`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxssm import hmm, lgssm
from jaxssm.numerics import check_count, compiled, slogdet
from jaxssm.switching import _lags
from jaxssm.switching._model import Posterior, SwitchingModel, checked

_LOG_2PI = float(np.log(2 * np.pi))
_OWN_RANGE = 1e-3  # Frequencies this far under a source's peak are left out of its first guess.


class Belief(NamedTuple):
    """What a sweep needs from the one before."""

    means: Float[Array, "sources pieces steps"]
    log_variances: Float[Array, "sources pieces frames"]  # of the drive: −log E[1 / level]


class Moments(NamedTuple):
    """The rest of what a sweep finds."""

    variances: Float[Array, "sources pieces steps"]
    probabilities: Float[Array, "sources pieces frames levels"]
    steps: Float[Array, "sources pieces levels"]  # spent at each level
    moves: Float[Array, "sources pieces levels levels"]
    seen_covs: Float[Array, "sources pieces taps taps"]  # lagged, over the steps that count
    level_moments: Float[Array, "sources pieces levels order+1 order+1"]  # lagged, by level
    cost: Float[Array, "sources pieces"]  # its share of the bound, apart from its mean's fit


class _Source(NamedTuple):
    response: Float[Array, "channels taps"]  # of the whitened data to one sample
    taps: Float[Array, " order+1"]
    levels: Float[Array, " levels"]
    transition: Float[Array, "levels levels"]
    trust: Float[Array, ""]


def smooth(
    model: SwitchingModel,
    y: Float[ArrayLike, "*pieces steps channels"],
    mask: Bool[ArrayLike, "*pieces steps"] | None = None,
    *,
    sweeps: int = 2,
) -> Posterior:
    """The sources and their levels, given all of y.

    The likelihood is conditional on the first `lags` steps of each piece, and on as many after
    each gap. Use float64: the precision of a slow source that is off is badly conditioned.

    Args:
        model: the parameters.
        y: the data. Pieces are independent.
        mask: True where a step is observed. The other steps may hold anything.
        sweeps: how often each source is updated. Each sweep after the first raises the lower bound
            on the log evidence.

    Returns:
        The sources' moments, their chains' probabilities, and that bound.

    Raises:
        ValueError: if the shapes of the model, y and the mask disagree, or `sweeps` is under 1.
    """
    check_count("sweeps", sweeps, 1)
    found = _smooth(*checked(model, y, mask), sweeps)
    if np.ndim(y) == 3:
        return found
    each = found.means[0], found.variances[0], found.probabilities[0]
    return Posterior(*each, found.evidence, found.bound)


@compiled
def _smooth(model: SwitchingModel, y: Array, mask: Array, sweeps: int) -> Posterior:
    white, weights = jax.vmap(whitened, (None, 0, 0))(model, y, mask)

    def again(last: tuple, first: Array) -> tuple[tuple, None]:
        return sweep(model, last[0], weights, last[1], first), None

    def explained(response: Array, means: Array) -> Array:
        own = jax.vmap(_lags.lagged, (0, None))(means, response.shape[1]) * weights[..., None]
        return jnp.vdot(own, residual @ response + own @ (response.T @ response) / 2)

    def evidence(each: tuple[Array, Array]) -> Array:
        return lax.cond(jnp.any(each[0] != 0), explained, lambda *_: y.dtype.type(0), *each)

    start = white, at_rest(model, *mask.shape), _no_moments(model, *mask.shape)
    (residual, belief, moments), _ = lax.scan(again, start, jnp.arange(sweeps) == 0)
    courses = (jnp.moveaxis(x, 0, 2) for x in (belief.means, *moments[:2]))
    gains = lax.map(evidence, (responses(model), belief.means)) + moments.cost.sum(axis=1)
    return Posterior(*courses, gains, bound(model, residual, weights, moments))  # type: ignore[call-arg]


def update_alone(
    model: SwitchingModel,
    y: Float[Array, "pieces steps"],
    mask: Bool[Array, "pieces steps"],
    log_variances: Float[Array, "pieces frames"],
    first: Array,
) -> tuple[Array, Array, Array, Array]:
    """One update of a model of one source in one channel, as if its mean had been zero.

    It gives the means, the next `log_variances`, the levels' probabilities and the evidence.
    """
    white, weights = jax.vmap(whitened, (None, 0, 0))(model, y[..., None], mask)
    before = Belief(jnp.zeros_like(y)[None], log_variances[None])
    residual, belief, moments = sweep(model, white, weights, before, first)
    evidence = jnp.sum(white**2 - residual**2) / 2 + moments.cost.sum()
    return belief.means[0], belief.log_variances[0], moments.probabilities[0], evidence


def at_rest(model: SwitchingModel, pieces: int, steps: int) -> Belief:
    sources, sizes = model.mixing.shape[1], (steps, -(-steps // model.frame))
    return Belief(*(jnp.zeros((sources, pieces, n), model.mixing.dtype) for n in sizes))


def _no_moments(model: SwitchingModel, pieces: int, steps: int) -> Moments:
    """Those of sources that are skipped."""
    (sources, levels), taps = model.levels.shape, model.background.shape[1] + 1
    frames, order = -(-steps // model.frame), model.dynamics.shape[1] + 1
    shapes = (steps,), (frames, levels), (levels,), (levels, levels), (taps, taps)
    shapes += (levels, order, order), ()  # type: ignore[assignment]
    zero = Moments(*(jnp.zeros((sources, pieces, *each), model.mixing.dtype) for each in shapes))
    first = np.eye(levels, dtype=model.mixing.dtype)[None, None, :1]
    return zero._replace(probabilities=zero.probabilities + first)


def whitening_taps(model: SwitchingModel) -> Float[Array, "channels taps"]:
    return _lags.error_filter(model.background) * lax.rsqrt(model.background_var)[:, None]


def responses(model: SwitchingModel) -> Float[Array, "sources channels taps"]:
    return (model.unmixing @ model.mixing).T[:, :, None] * whitening_taps(model)[None]


def whitened(model: SwitchingModel, y: Array, mask: Array) -> tuple[Array, Array]:
    """The background's drive if y held no source, and 1 for each step that counts."""
    directions, taps = jnp.where(mask[:, None], y, 0) @ model.unmixing.T, whitening_taps(model)
    white = sum(_lags.shifted(directions, j) * tap[None] for j, tap in enumerate(taps.T))
    weights = _lags.counted(mask, model.background.shape[1]).astype(y.dtype)
    return white * weights[:, None], weights


def bound(model: SwitchingModel, residual: Array, weights: Array, moments: Moments) -> Array:
    volume = slogdet(model.unmixing)[1] - jnp.sum(jnp.log(model.background_var) + _LOG_2PI) / 2
    return weights.sum() * volume - jnp.sum(residual**2) / 2 + moments.cost.sum()


def sweep(
    model: SwitchingModel, residual: Array, weights: Array, belief: Belief, first: ArrayLike
) -> tuple[Array, Belief, Moments]:
    """Update each source in turn. `residual` is the whitened data less the sources' means."""
    taps = _lags.error_filter(model.dynamics)
    sources = _Source(responses(model), taps, model.levels, model.transition, model.trust)
    idle = _no_moments(model, *weights.shape)

    def update(residual: Array, source: _Source, own: Belief, _: Moments) -> tuple[Array, tuple]:
        system = functools.partial(_system, source, first, model.frame)
        bands, shift = jax.vmap(system, out_axes=-1)(residual, weights, own)
        x = lgssm.smooth_banded(bands, shift)
        new, moments = jax.vmap(_moments, (None, -1, 0, None))(source, x, weights, model.frame)
        change = jax.vmap(_lags.lagged, (0, None))(new.means - own.means, bands.shape[1])
        return residual - change * weights[..., None] @ source.response.T, (new, moments)

    def visit(residual: Array, each: tuple[_Source, Belief, Moments]) -> tuple[Array, tuple]:
        seen = jnp.any(each[0].response != 0)
        return lax.cond(seen, update, lambda rest, _, *same: (rest, same), residual, *each)

    residual, (belief, moments) = lax.scan(visit, residual, (sources, belief, idle))
    return residual, belief, moments


def _system(
    source: _Source, first: ArrayLike, frame: int, residual: Array, weights: Array, own: Belief
) -> tuple[Array, Array]:
    """The bands of q(x)'s precision in one piece, and that precision times its mean."""
    size, gram = source.response.shape[1], source.response.T @ source.response
    seen = residual @ source.response + weights[:, None] * (_lags.lagged(own.means, size) @ gram)
    shift = _lags.summed_back(seen, -1)
    log_variances, shift = lax.cond(
        first, lambda: _guess(source, shift, weights, frame), lambda: (own.log_variances, shift)
    )
    precisions = jnp.repeat(jnp.exp(-log_variances), frame)[: len(shift)]
    prior = _lags.to_bands(precisions, jnp.outer(source.taps, source.taps), size)
    return prior + _lags.to_bands(weights, gram, size), shift


def _moments(
    source: _Source, x: lgssm.Banded, weights: Array, frame: int
) -> tuple[Belief, Moments]:
    steps, gram, order = len(weights), source.response.T @ source.response, len(source.taps)
    past = _lags.lagged(x.means, order)
    drive = (past @ source.taps) ** 2 + _lags.variances(x.covs, source.taps)
    energies = _lags.per_frame(drive, frame)
    lengths = jnp.asarray(np.bincount(np.arange(steps) // frame), weights.dtype)
    fits = energies[:, None] / source.levels[None] + jnp.outer(lengths, jnp.log(source.levels))
    chain = hmm.smooth(source.transition[0], source.transition, -fits / 2)

    def level_moments(share: Array) -> Array:
        share = jnp.repeat(share, frame)[:steps]
        return (past.T * share[None]) @ past + _lags.summed_covs(share, x.covs[:, :order], order)

    seen_covs = _lags.summed_covs(weights, x.covs, len(gram))
    cost = chain.log_likelihood + (steps - x.log_det - jnp.sum(gram * seen_covs)) / 2
    return Belief(x.means, -jnp.log(chain.probabilities @ (1 / source.levels))), Moments(
        x.covs[:, 0],
        chain.probabilities,
        lengths @ chain.probabilities,
        chain.transition_counts.at[0].add(chain.probabilities[0]),
        seen_covs,
        jax.vmap(level_moments)(chain.probabilities.T),
        jnp.where(weights.any(), cost, 0),  # A piece without data has a likelihood of exactly one.
    )


def _guess(source: _Source, shift: Array, weights: Array, frame: int) -> tuple[Array, Array]:
    """The drive's log variance, from how well each level would do if it had always held.

    The variational updates cannot find a burst by themselves: a source that is believed off has
    no drive, and so stays off. Here the source is integrated out, frequency by frequency.
    The shift comes back cut to the source's own band, so that it leaves the others their bursts.
    """
    steps = len(shift)
    gram = source.response.T @ source.response
    lags = np.subtract.outer(*[np.arange(len(gram))] * 2).ravel() % steps
    precision = jnp.abs(jnp.fft.rfft(jnp.zeros_like(shift).at[lags].add(gram.ravel())))
    floor = 1e-12 * jnp.sum(source.taps**2)  # for a unit root, and alike in both precisions
    inverse_power = jnp.abs(jnp.fft.rfft(source.taps, steps)) ** 2 + floor
    power = source.levels[:, None] / inverse_power[None]
    ratio = power * precision[None]
    in_band = 1 / (1 + _OWN_RANGE * inverse_power / inverse_power[inverse_power.argmin()])
    matched = jnp.sqrt(in_band[None] * power / (1 + ratio))
    spectrum = jnp.fft.rfft(shift)
    gains = jnp.fft.irfft(spectrum[None] * matched, steps) ** 2
    costs = jnp.outer(jnp.log1p(ratio) @ in_band / len(in_band), weights)
    fits = source.trust / 2 * _lags.per_frame((gains - costs).T, frame)
    chain = hmm.smooth(source.transition[0], source.transition, fits)
    return chain.probabilities @ jnp.log(source.levels), jnp.fft.irfft(spectrum * in_band, steps)
