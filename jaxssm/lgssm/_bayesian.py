"""The Bayesian LGSSM (Chiappa 2006, §7.2), which prunes the states that it does not need."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Bool, Float

from jaxssm import numerics
from jaxssm.lgssm._learning import Batch, Lengths, Sequences, as_batch
from jaxssm.lgssm._model import LGSSM
from jaxssm.lgssm._plans import Plan

# The Gamma priors' shapes, which are also their rates: each precision has the prior mean 1.
# The states' prior is the firmer, since nothing else sets their scale.
_SHAPES = 1.0, 1e-3
_INITIAL_VARIANCE = 10.0


class _Sums(NamedTuple):
    ins: Float[Array, "ins ins"]
    cross: Float[Array, "outs ins"]
    outs: Float[Array, " outs"]


class _Weights(NamedTuple):
    """out = M·in + noise, with ρ_i ~ Gamma and M_i ~ N(mean_i, (moment + diag(ard))⁻¹ / ρ_i)."""

    mean: Float[Array, "outs ins"]
    noise: Float[Array, " outs"]  # 1 / E[ρ]
    ard: Float[Array, " ins"]
    moment: Float[Array, "ins ins"]

    def spread(self) -> tuple[Array, Array]:
        """(moment + diag(ard))⁻¹, and the log-determinant of what it inverts."""
        return numerics.invert(lax.stop_gradient(self.moment + jnp.diag(self.ard)))

    def power(self) -> Float[Array, " ins"]:
        """Σ_i E[ρ_i·M_ij²]."""
        return (1 / self.noise) @ self.mean**2 + len(self.mean) * jnp.diag(self.spread()[0])

    def residuals(self, sums: _Sums) -> Float[Array, " outs"]:
        return sums.outs + jnp.sum((self.mean @ sums.ins - 2 * sums.cross) * self.mean, axis=1)

    def penalty(self, count: Array, prior: float) -> Array:
        """Both KL divergences, and the gap between E[log ρ] and log E[ρ] in the likelihood."""
        (outs, ins), shape = self.mean.shape, prior + count / 2
        rate = shape * self.noise
        gamma = (shape - prior) * digamma(shape) - gammaln(shape) + gammaln(prior)
        gamma += prior * jnp.log(rate / prior) + shape * (prior - rate) / rate
        volume = self.spread()[1] - jnp.sum(jnp.log(self.ard)) - ins
        gap = count * (jnp.log(shape) - digamma(shape))
        return jnp.sum(gamma) + (self.ard @ self.power() + outs * (volume + gap)) / 2

    def updated(self, sums: _Sums, count: Array, prior: float) -> "_Weights":
        new = self._replace(moment=sums.ins)
        new = new._replace(mean=sums.cross @ new.spread()[0])
        energy = jnp.maximum(new.residuals(sums), 0) + new.mean**2 @ new.ard
        new = new._replace(noise=(2 * prior + energy) / (2 * prior + count))
        return new._replace(ard=len(new.mean) / new.power())

    def to_coordinates(self) -> "_Weights":
        moment = numerics.to_log_cholesky(self.moment)
        return _Weights(self.mean, jnp.log(self.noise), jnp.log(self.ard), moment)

    def from_coordinates(self) -> "_Weights":
        ard = jnp.exp(jnp.minimum(self.ard, -2 * np.log(jnp.finfo(self.ard.dtype).eps)))
        return _Weights(
            self.mean, jnp.exp(self.noise), ard, numerics.from_log_cholesky(self.moment)
        )


_Pair = tuple[_Weights, _Weights]  # of the transition, and of the emission


class BayesianLGSSM(eqx.Module):
    """A posterior over models with diagonal noises, from `fit_bayesian`.

    Each noise precision ρ_i is Gamma. Entry (i, j) of the transition has the prior
    N(0, 1 / (ρ_i·α_j)), and that of the emission likewise with β_j.
    """

    _weights: _Pair
    _scale: Float[Array, " channels"]

    @property
    def transition_precision(self) -> Float[Array, " states"]:
        """α, which grows without bound for a state that drives no other."""
        return self._weights[0].ard

    @property
    def emission_precision(self) -> Float[Array, " states"]:
        """β, which grows without bound for a state that no channel sees."""
        return self._weights[1].ard

    @property
    def active(self) -> Bool[Array, " states"]:
        """The states that are kept: the data, more than the prior, set one of their two columns."""
        learnt = [side.ard * jnp.diag(side.spread()[0]) < 0.5 for side in self._weights]
        return learnt[0] | learnt[1]

    @numerics.full_precision
    def to_lgssm(self, *, fluctuations: bool = False) -> LGSSM:
        """One model, for the other functions of this package.

        Args:
            fluctuations: add the parameters' uncertainty, so that smoothing gives the variational
                posterior of the states.

        Returns:
            The model at the parameters' posterior mean.
        """
        transition, emission = self._weights
        ones = jnp.ones_like(transition.noise)
        initial = 0 * ones, jnp.diag(_INITIAL_VARIANCE * ones)
        sensors = self._scale[:, None] * emission.mean, jnp.diag(self._scale**2 * emission.noise)
        model = LGSSM(*initial, transition.mean, jnp.diag(transition.noise), *sensors)
        spreads = [len(side.mean) * side.spread()[0] for side in self._weights]
        spread = model.replace(transition_fluctuation=spreads[0], emission_fluctuation=spreads[1])
        return spread if fluctuations else model


def fit_bayesian(
    y: Sequences,
    states: int,
    *,
    length: Lengths = None,
    max_iterations: int = 1000,
    tolerance: float = 1e-7,
) -> numerics.Fit[BayesianLGSSM]:
    """Raise a variational lower bound on the log evidence, and so prune needless states.

    The model has no offset, so remove each channel's mean first. Split a sequence at its gaps.
    The other arguments are those of `fit_em`.

    Args:
        states: the most states.

    Returns:
        The fit, whose `params` are the posterior over models.

    Raises:
        ValueError: if y holds NaN, or `states` is under 1.

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, section 7.2.
    """
    batch = as_batch(y, None, None, length)
    (states,) = numerics.as_counts(1, states=states)
    return _fit(batch, states, max_iterations, jnp.asarray(tolerance))


@numerics.compiled
def _fit(
    batch: Batch, states: int, max_iterations: int, tolerance: Array
) -> numerics.Fit[BayesianLGSSM]:
    y = batch.y if batch.y.dtype in (jnp.float32, jnp.float64) else batch.y.astype(float)
    y, count = jnp.where(batch.observed, y, 0), jnp.sum(batch.inside, dtype=y.dtype)
    scale = jnp.sqrt(jnp.sum(y**2, axis=(0, 1)) / count)
    scale = jnp.where(scale > 0, scale, jnp.max(scale))
    batch = batch._replace(y=y / scale[None, None])
    counts = count - len(y), count

    def penalty(pair: _Pair) -> Array:
        return sum(map(_Weights.penalty, pair, counts, _SHAPES), jnp.zeros((), y.dtype))

    def step(point: _Pair) -> tuple[Array, _Pair, numerics.Slope]:
        pair = _from_coordinates(point)
        log_normalizer, sums = _expect(BayesianLGSSM(pair, jnp.ones_like(scale)), batch)

        # Fisher's identity: the bound has the gradient of its expectation under the present q(h).
        def expected(point: _Pair) -> Array:
            pair = _from_coordinates(point)
            fits = [
                jnp.sum(side.residuals(each) / side.noise + n * jnp.log(side.noise))
                for side, each, n in zip(pair, sums, counts, strict=True)
            ]
            return -(fits[0] + fits[1]) / 2 - penalty(pair)

        first, second = map(_Weights.updated, pair, sums, counts, _SHAPES)
        updated = first.to_coordinates(), second.to_coordinates()
        slope = numerics.Slope(jax.grad(expected)(point), optax.tree.zeros_like(point))
        return log_normalizer - penalty(pair), updated, slope

    found = numerics.iterate(
        step,
        _start(batch.y, states, count),
        max_iterations=max_iterations,
        tolerance=tolerance.astype(y.dtype) * count * len(scale),
        terms=count * len(scale),
        gradient=True,
    )
    posterior = BayesianLGSSM(_from_coordinates(found.params), scale)
    return numerics.restate(found, posterior, -count * jnp.sum(jnp.log(scale)))


def _from_coordinates(point: _Pair) -> _Pair:
    return point[0].from_coordinates(), point[1].from_coordinates()


def _expect(posterior: BayesianLGSSM, batch: Batch) -> tuple[Array, tuple[_Sums, _Sums]]:
    each = batch.each("expected_statistics", Plan("cyclic"), posterior.to_lgssm(fluctuations=True))
    seen = jnp.einsum("ntv,nth->vh", batch.y, each.means)
    found = jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), each)
    second = found.second_moment
    before, after = second - found.final_moment, second - found.initial_moment
    transition = _Sums(before, found.cross_moment.T, jnp.diag(after))
    emission = _Sums(second, seen, jnp.sum(batch.y**2, axis=(0, 1)))
    return found.log_likelihood, (transition, emission)


def _start(y: Float[Array, "sequences steps channels"], states: int, count: Array) -> _Pair:
    """Regressions on states that are the principal components of the next few observations."""
    (_, steps, channels), identity = y.shape, jnp.eye(states, dtype=y.dtype)
    lags = 2 * -(-states // channels) + 1
    ahead = jnp.pad(y, ((0, 0), (0, lags), (0, 0)))
    ahead = jnp.concatenate([ahead[:, lag : lag + steps] for lag in range(lags)], axis=-1)
    values, vectors = numerics.eigh(jnp.einsum("nti,ntj->ij", ahead, ahead) / count)
    axes = vectors * lax.rsqrt(jnp.maximum(values, 1e-4 * values[-1]))[None]
    h = ahead @ axes[:, ::-1][:, :states]

    def regress(outs: Array, ins: Array) -> _Weights:
        mean = 0.95 * jnp.einsum("nti,ntj->ij", outs, ins) / count
        noise = jnp.maximum(1 - jnp.sum(mean**2, axis=1), 0.05)
        return _Weights(mean, noise, jnp.diag(identity), count * identity).to_coordinates()

    return regress(h[:, 1:], h[:, :-1]), regress(y, h)
