"""The starting estimate: a template and the best path, in turn, from several heart rates.

The path is found by dynamic programming. An HMM would need a state for each lag, which is slow.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm.bcg._checks import check_signal
from jaxssm.bcg._renewal import LONGEST, SHORTEST, Renewal, Times
from jaxssm.bcg._template import IntervalScores, Template, Weights
from jaxssm.numerics import compiled, take

_TRIAL_PERIODS = (0.45, 0.6, 0.8, 1.05, 1.4)
_TRIAL_ROUNDS, _FINAL_ROUNDS = 6, 3
_TRIAL_SPREAD, _LEAST_SPREAD, _MOST_SPREAD = 0.12, 0.06, 0.25  # of an interval, over its mean
_ROTATIONS = (0.0, 0.25, 0.5, 0.75)  # of a cycle
# A weak heartbeat may show in its mean and not in its power, so then a deflection is tried too.
_SIGNS = (0, 1, -1)
_CLEAR = 0.02  # nats a sample
_NEARLY = 0.85
_OUTLYING = 0.45  # log ratio to the median; such an interval is more likely a miss than a pause


class BeatEstimate(eqx.Module):
    """What `estimate_beats` found.

    Attributes:
        times: in seconds, filled up with +∞. They mark the template's first lag.
        template: the waveform after each of them.
        prior: the renewal process of their intervals.
        evidence: log p(y, times) less the log likelihood of white noise.
    """

    times: Times
    template: Template
    prior: Renewal
    evidence: Float[Array, ""]


def estimate_beats(
    y: Float[Array, " steps"], sfreq: float, weights: Weights | None = None
) -> BeatEstimate:
    """Find beats 0.25 to 2 s apart, and their waveform, by dynamic programming.

    Args:
        y: a whitened signal of unit variance, best at about 128 Hz.
        sfreq: its rate in Hz, a Python number.
        weights: how much each sample counts, from 0 to 1. One of weight 0 may be NaN.

    Returns:
        The beats, with their template and the law of their intervals.

    Raises:
        ValueError: if y is under 4 s long, or holds NaN where its weight is not zero.
    """
    weights = jnp.ones(jnp.shape(y)) if weights is None else jnp.asarray(weights)
    y, _ = check_signal(y, weights > 0, round(2 * LONGEST * sfreq), "Pass weights= of zero")
    return _estimate(y, weights.astype(y.dtype), float(sfreq))


@compiled
def _estimate(y: Array, weights: Array, sfreq: float) -> BeatEstimate:
    lags, shortest = round(LONGEST * sfreq), round(SHORTEST * sfreq)

    def learn(times: Times) -> tuple[Template, Renewal]:
        return Template.fit(y, sfreq, times, weights), _fit_prior(times, weights, sfreq)

    def improve(found: BeatEstimate) -> BeatEstimate:
        scores = IntervalScores.of(found.template, y, sfreq, weights)
        beats, evidence = best_path(scores, found.prior, shortest)
        return BeatEstimate(beats / sfreq, *learn(beats / sfreq), evidence)

    def refine(starts: tuple[Template, Renewal], rounds: int) -> BeatEstimate:
        def one(start: tuple[Template, Renewal]) -> BeatEstimate:
            none = jnp.zeros(-(-len(y) // shortest), y.dtype)
            blank = BeatEstimate(none, *start, jnp.zeros((), y.dtype))
            return lax.fori_loop(0, rounds, lambda _, found: improve(found), blank)

        return lax.map(one, starts)

    def guess(period: Array, sign: Array) -> tuple[Template, Renewal]:
        """A burst of any shape if the sign is zero, and otherwise one deflection."""
        lag = jnp.arange(lags, dtype=y.dtype) / sfreq - period / 4
        burst, squares = 0.7 + 1.5 * jnp.exp(-((lag / 0.06) ** 2) / 2), (lag / 0.02) ** 2
        mean = 1.5 * sign * (1 - squares) * jnp.exp(-squares / 2)
        return Template(mean, jnp.where(sign, 1, burst)), Renewal(period, period / _TRIAL_SPREAD**2)

    def search(state: tuple[Array, BeatEstimate]) -> tuple[Array, BeatEstimate]:
        attempt, trials = state
        periods, sign = jnp.array(_TRIAL_PERIODS, y.dtype), jnp.array(_SIGNS, y.dtype)[attempt]
        found = refine(jax.vmap(guess, (0, None))(periods, sign), _TRIAL_ROUNDS)
        return attempt + 1, jax.tree.map(lambda x, new: x.at[attempt].set(new), trials, found)

    def is_weak(state: tuple[Array, BeatEstimate]) -> Array:
        attempt, trials = state
        return (attempt < len(_SIGNS)) & (trials.evidence[0].max() < _CLEAR * weights.sum())

    one = jnp.ones((len(_SIGNS), len(_TRIAL_PERIODS)), y.dtype)
    waves, times = (jnp.ones((*one.shape, n), y.dtype) for n in (lags, -(-len(y) // shortest)))
    untried = BeatEstimate(times, Template(waves, waves), Renewal(one, one), -jnp.inf * one)
    trials = lax.while_loop(is_weak, search, (jnp.int32(0), untried))[1]
    trials = jax.tree.map(lambda x: x.reshape(one.size, *x.shape[2:]), trials)
    best = take(trials, _choose_rate(trials))
    # The waveform follows the start of a contraction, and that may not be its loudest part.
    shifted = best.times[None] + best.prior.mean * jnp.array(_ROTATIONS, y.dtype)[:, None]
    trials = refine(jax.vmap(learn)(shifted), _FINAL_ROUNDS)
    return take(trials, trials.evidence.argmax())


def _choose_rate(trials: BeatEstimate) -> Array:
    """A template of two or three beats fits as well as one of a single beat, so prefer more."""
    best = trials.evidence.argmax()
    faster = trials.prior.mean < 0.72 * trials.prior.mean[best]
    rivals = faster & (trials.evidence > _NEARLY * trials.evidence[best])
    return jnp.where(rivals.any(), jnp.where(rivals, trials.evidence, -jnp.inf).argmax(), best)


def _fit_prior(times: Times, weights: Array, sfreq: float) -> Renewal:
    real = times[1:] < jnp.inf
    seen = weights[jnp.minimum(times * sfreq, len(weights) - 1).astype(int)]
    intervals = jnp.where(real, jnp.diff(times), jnp.nan)
    usual = jnp.abs(jnp.log(intervals / jnp.nanmedian(intervals))) < _OUTLYING
    # Unseen intervals count for a little, so that a signal with none seen still has a prior.
    prior = Renewal.fit(intervals, real * (seen[1:] * seen[:-1] * usual + 1e-6))
    spread = jnp.clip(jnp.sqrt(prior.mean / prior.shape), _LEAST_SPREAD, _MOST_SPREAD)
    return Renewal(prior.mean, prior.mean / spread**2)


def best_path(
    scores: IntervalScores, prior: Renewal, shortest: int
) -> tuple[Times, Float[Array, ""]]:
    """The beats in samples, at least `shortest` apart, and their log probability with the data."""
    lags, steps = len(scores._table) - 1, scores._table.shape[1]
    dtype, blocks = scores._table.dtype, -(-steps // shortest)
    lengths = np.arange(shortest, lags + 1)
    log_step = -jnp.log(scores._sfreq)
    log_length = prior.log_interval(lengths.astype(dtype) / scores._sfreq) + log_step
    log_edge = prior.log_survival(jnp.arange(lags, dtype=dtype) / scores._sfreq)
    log_first = jnp.full(max(blocks * shortest, lags), -jnp.inf, dtype)
    log_first = log_first.at[:lags].set(log_edge - jnp.log(prior.mean) + log_step)
    table = jnp.pad(scores._table, ((0, 0), (0, blocks * shortest - steps)))
    earlier = lags + np.arange(shortest)[None] - lengths[:, None]

    # No interval lies within a block of `shortest` samples, so a block is one step of the scan.
    def advance(recent: Array, start: Array) -> tuple[Array, Array]:
        block = lax.dynamic_slice(table, (shortest, start), earlier.shape)
        best = jnp.max(recent[earlier] + block + log_length[:, None], axis=0)
        best = jnp.maximum(best, lax.dynamic_slice(log_first, (start,), (shortest,)))
        return jnp.concatenate([recent[shortest:], best]), best

    nothing = jnp.full(lags, -jnp.inf, dtype)
    _, best = lax.scan(advance, nothing, jnp.arange(blocks) * shortest)
    best = jnp.concatenate([nothing, best.ravel()[:steps]])

    def retreat(beat: Array, _: None) -> tuple[Array, Array]:
        place = jnp.maximum(beat, 0)
        options = best[lags + place - lengths] + table[lengths, place] + log_length
        first = (beat < 0) | (log_first[place] >= options.max())
        return jnp.where(first, -1, beat - shortest - options.argmax()), beat

    endings = best[-lags:] + log_edge[::-1]
    _, beats = lax.scan(retreat, steps - lags + endings.argmax(), length=blocks)
    return jnp.sort(jnp.where(beats >= 0, beats.astype(dtype), jnp.inf)), endings.max()
