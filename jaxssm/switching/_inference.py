"""Structured variational inference: q = Π_k q(x_k)·q(s_k), with each factor a whole chain.

Given the rest, q(x_k) is a Gaussian chain for `lgssm`, and q(s_k) a discrete one for `hmm`.
"""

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
_OWN_RANGE = 1e-3  # Frequencies this far under a source's peak have no say in its first guess.


class Belief(NamedTuple):
    """What a sweep needs from the one before, for one piece. Sources come first."""

    means: Float[Array, "sources steps"]
    log_variances: Float[Array, "sources frames"]  # of the drive: −log E[1 / level]


class Moments(NamedTuple):
    """The rest of what a sweep finds, for one piece. Sources come first."""

    variances: Float[Array, "sources steps"]
    probabilities: Float[Array, "sources frames levels"]
    steps: Float[Array, "sources levels"]  # spent at each level
    moves: Float[Array, "sources levels levels"]
    seen_covs: Float[Array, "sources taps taps"]  # lagged, summed over the steps that count
    level_moments: Float[Array, "sources levels order+1 order+1"]  # lagged, summed at each level
    cost: Float[Array, " sources"]  # the source's share of the bound, apart from its mean's fit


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
        sweeps: how often each source is updated. Each sweep after the first raises the bound.
    """
    check_count("sweeps", sweeps, 1)
    found = _smooth(*checked(model, y, mask), sweeps)
    if np.ndim(y) == 3:
        return found
    each = found.means[0], found.variances[0], found.probabilities[0]
    return Posterior(*each, found.evidence, found.bound)


@compiled
def _smooth(model: SwitchingModel, y: Array, mask: Array, sweeps: int) -> Posterior:
    def piece(y: Array, mask: Array) -> Posterior:
        white, weights = whitened(model, y, mask)

        def again(last: tuple, first: Array) -> tuple[tuple, None]:
            return sweep(model, last[0], weights, last[1], first), None

        rest = at_rest(model, len(y))
        shapes = jax.eval_shape(sweep, model, white, weights, rest, True)[2]
        start = white, rest, jax.tree.map(jnp.zeros_like, shapes)
        (residual, belief, moments), _ = lax.scan(again, start, jnp.arange(sweeps) == 0)

        def explained(response: Array, means: Array) -> Array:
            own = _lags.lagged(means, response.shape[1]) * weights[:, None]
            gram = response.T @ response
            return jnp.sum(own * (residual @ response + own @ gram / 2))

        evidence = lax.map(lambda each: explained(*each), (responses(model), belief.means))
        return Posterior(
            belief.means.T,
            moments.variances.T,
            moments.probabilities.swapaxes(0, 1),
            evidence + moments.cost,
            bound(model, residual, weights, moments),
        )

    found = jax.vmap(piece)(y, mask)
    totals = found.evidence.sum(axis=0), found.bound.sum()
    return Posterior(found.means, found.variances, found.probabilities, *totals)


def at_rest(model: SwitchingModel, steps: int) -> Belief:
    sources, dtype = model.mixing.shape[1], model.mixing.dtype
    return Belief(*(jnp.zeros((sources, n), dtype) for n in (steps, -(-steps // model.frame))))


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

    def update(residual: Array, source: _Source, own: Belief) -> tuple[Array, tuple]:
        size, gram = source.response.shape[1], source.response.T @ source.response
        seen = residual @ source.response + weights[:, None] * (
            _lags.lagged(own.means, size) @ gram
        )
        shift = _lags.summed_back(seen, -1)
        log_variances, shift = lax.cond(
            first,
            lambda: _guess(source, shift, weights, model.frame),
            lambda: (own.log_variances, shift),
        )
        new, moments = _update(source, shift, weights, log_variances, model.frame)
        change = _lags.lagged(new.means - own.means, size) * weights[:, None]
        return residual - change @ source.response.T, (new, moments)

    def skip(residual: Array, source: _Source, own: Belief) -> tuple[Array, tuple]:
        new, moments = jax.tree.map(
            jnp.zeros_like, jax.eval_shape(update, residual, source, own)[1]
        )
        return residual, (
            new,
            moments._replace(probabilities=moments.probabilities.at[:, 0].set(1)),
        )

    def visit(residual: Array, each: tuple[_Source, Belief]) -> tuple[Array, tuple]:
        return lax.cond(jnp.any(each[0].response != 0), update, skip, residual, *each)

    residual, (belief, moments) = lax.scan(visit, residual, (sources, belief))
    return residual, belief, moments


def _update(
    source: _Source, shift: Array, weights: Array, log_variances: Array, frame: int
) -> tuple[Belief, Moments]:
    steps, gram, order = len(shift), source.response.T @ source.response, len(source.taps)
    precisions = jnp.repeat(jnp.exp(-log_variances), frame)[:steps]
    prior = _lags.to_bands(precisions, jnp.outer(source.taps, source.taps), len(gram))
    x = lgssm.smooth_banded(prior + _lags.to_bands(weights, gram, len(gram)), shift)

    past = _lags.lagged(x.means, order)
    energies = _lags.per_frame(
        (past @ source.taps) ** 2 + _lags.variances(x.covs, source.taps), frame
    )
    lengths = _lags.per_frame(jnp.ones_like(shift), frame)
    fits = energies[:, None] / source.levels[None] + jnp.outer(lengths, jnp.log(source.levels))
    chain = hmm.smooth(source.transition[0], source.transition, -fits / 2)

    def level_moments(share: Array) -> Array:
        share = jnp.repeat(share, frame)[:steps]
        return (past.T * share[None]) @ past + _lags.summed_covs(share, x.covs[:, :order], order)

    seen_covs = _lags.summed_covs(weights, x.covs, len(gram))
    return Belief(x.means, -jnp.log(chain.probabilities @ (1 / source.levels))), Moments(
        x.covs[:, 0],
        chain.probabilities,
        lengths @ chain.probabilities,
        chain.transition_counts.at[0].add(chain.probabilities[0]),
        seen_covs,
        jax.vmap(level_moments)(chain.probabilities.T),
        chain.log_likelihood + (steps - x.log_det - jnp.sum(gram * seen_covs)) / 2,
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
    clarity = jnp.abs(jnp.fft.rfft(jnp.zeros_like(shift).at[lags].add(gram.ravel())))
    floor = jnp.finfo(shift.dtype).eps * jnp.sum(source.taps**2)
    inverse_power = jnp.abs(jnp.fft.rfft(source.taps, steps)) ** 2 + floor
    power = source.levels[:, None] / inverse_power[None]
    ratio = power * clarity[None]
    say = 1 / (1 + _OWN_RANGE * inverse_power / inverse_power[inverse_power.argmin()])
    matched = jnp.sqrt(say[None] * power / (1 + ratio))
    spectrum = jnp.fft.rfft(shift)
    gains = jnp.fft.irfft(spectrum[None] * matched, steps) ** 2
    costs = jnp.outer(jnp.log1p(ratio) @ say / len(say), weights)
    fits = source.trust / 2 * _lags.per_frame((gains - costs).T, frame)
    chain = hmm.smooth(source.transition[0], source.transition, fits)
    return chain.probabilities @ jnp.log(source.levels), jnp.fft.irfft(spectrum * say, steps)
