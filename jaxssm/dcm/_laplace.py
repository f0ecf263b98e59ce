"""Variational Laplace for one subject."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxssm import numerics
from jaxssm.dcm._model import Parameters
from jaxssm.dcm._prior import Prior
from jaxssm.dcm._subject import Subject, check_subject, linearize, masked

Scheme = Literal["spm", "converged"]

_CONFOUND_PRECISION = 1e-8
_CAUTIOUS, _BOLDEST = -4.0, 4.0  # the log of a step's reach
_PATIENCE = 4


class _Rules(NamedTuple):
    noise_steps: int
    noise_tolerance: float
    tolerance: float
    unchecked: int  # the first iterations, which are kept even if the free energy falls


_RULES = {"spm": _Rules(8, 1e-2, 1e-1, 2), "converged": _Rules(32, 1e-6, 1e-2, 1)}


class Posterior(eqx.Module):
    """A Gaussian over the parameters.

    Attributes:
        mean: its mean.
        cov: its covariance, in the order of `Parameters.flatten`. Fixed entries have zeros.
        confound_weights: their mean for each region.
        log_precision: the mean of each region's log noise precision.
    """

    mean: Parameters
    cov: Float[Array, "entries entries"]
    confound_weights: Float[Array, "regions confounds"]
    log_precision: Float[Array, " regions"]


class _Expansion(NamedTuple):
    """The model, made linear about a point: the free coordinates, then the confounds' weights."""

    point: Float[Array, " size"]
    prior_precision: Float[Array, " size"]
    grams: Float[Array, "regions size size"]
    pulls: Float[Array, "regions size"]
    squares: Float[Array, " regions"]
    scans: Float[Array, ""]


class _Score(NamedTuple):
    free_energy: Float[Array, ""]
    precision: Float[Array, "size size"]
    cov: Float[Array, "size size"]
    gradient: Float[Array, " size"]
    misfit: Float[Array, " regions"]  # half the expected squared error, in noise variances


class _Estimate(NamedTuple):
    point: Float[Array, " size"]
    log_precision: Float[Array, " regions"]
    score: _Score


class _Ascent(NamedTuple):
    best: _Estimate
    candidate: Float[Array, " size"]
    log_reach: Float[Array, ""]
    calm: Array  # how many steps in a row have promised little


def fit(
    prior: Prior,
    subject: Subject,
    start: Float[ArrayLike, " free"] | None = None,
    *,
    scheme: Scheme = "converged",
    max_iterations: int = 128,
) -> numerics.Fit[Posterior]:
    """Damped Gauss–Newton ascent. The objective is `free_energy`.

    A step that lowers the free energy, or makes the dynamics explode, is undone and shortened.

    Args:
        prior: the model.
        subject: the data.
        start: coordinates in the prior's basis. Default: zeros, which give its mean.
        scheme: "converged" takes the noise to its optimum at each step. "spm" makes SPM's eight
            updates, which on noisy data swing about the optimum, and takes SPM's differences.
        max_iterations: the most steps.

    Returns:
        The fit, whose `params` are the posterior.

    Raises:
        ValueError: if the scheme is unknown, the subject's shapes disagree, or a scan that is not
            masked holds NaN.

    References:
        Yao (2015), "Model-based algorithm development with focus on biosignal processing", thesis,
        University of Wuppertal, section 4.2.
    """
    numerics.check_choice("scheme", scheme, Scheme)
    numerics.check_count("max_iterations", max_iterations, 1)
    check_subject(subject)
    start = np.zeros(prior.variances.shape, subject.y.dtype) if start is None else start
    return _fit(prior, subject, start, scheme, max_iterations)


@numerics.compiled
def free_energy(prior: Prior, subject: Subject, posterior: Posterior) -> Float[Array, ""]:
    """The Laplace approximation to the log evidence, about the posterior's means.

    F = ln N(residual; 0, Π⁻¹) + ½·Σ (ln|Σ·Σ₀⁻¹| − δᵀ·Σ₀⁻¹·δ), summed over the parameters and the
    log precisions. δ is the mean less the prior's, and Σ is the best covariance for these means.

    Args:
        prior: the model.
        subject: the data.
        posterior: such as the `params` of `fit`. Its covariance is not used.

    Returns:
        F, in nats.
    """
    prior, posterior = numerics.cast((prior, posterior), subject.y.dtype)
    w = (posterior.mean.flatten() - prior.mean.flatten()) @ prior.basis
    expansion = _expand(prior, subject, jnp.append(w, posterior.confound_weights))
    return _score(prior, expansion, posterior.log_precision).free_energy


@numerics.compiled
def _fit(
    prior: Prior, subject: Subject, start: ArrayLike, scheme: Scheme, max_iterations: int
) -> numerics.Fit[Posterior]:
    dtype, rules = subject.y.dtype, _RULES[scheme]
    prior, confounds = numerics.cast((prior, masked(subject, subject.confounds)), dtype)
    free, regions = len(prior.variances), subject.y.shape[1]
    dimension = free + regions * jnp.sum(jnp.any(confounds != 0, axis=0), dtype=dtype)

    def advance(fit: numerics.Fit[_Ascent]) -> tuple[_Ascent, Array, Array]:
        state = fit.params
        expansion = _expand(prior, subject, state.candidate, as_spm=scheme == "spm")
        trial = _fit_noise(prior, expansion, state.best.log_precision, scheme)
        value = trial.score.free_energy
        better = (value > fit.objective) | (fit.iterations < rules.unchecked)
        accepted = better & jnp.isfinite(value)
        best = optax.tree.where(accepted, trial, state.best)
        bolder = jnp.minimum(state.log_reach + 0.5, _BOLDEST)
        log_reach = jnp.where(accepted, bolder, jnp.minimum(state.log_reach - 2, _CAUTIOUS))
        step = _damped_step(best.score, log_reach, dimension)
        calm = jnp.where(step @ best.score.gradient < rules.tolerance, state.calm + 1, 0)
        state = _Ascent(best, best.point + step, log_reach, calm)
        return state, best.score.free_energy, calm >= _PATIENCE

    weights = numerics.psd_solve(confounds.T @ confounds, confounds.T @ masked(subject, subject.y))
    point = jnp.append(jnp.asarray(start, dtype), weights.T)
    worst, unit = jnp.array(-jnp.inf, dtype), jnp.eye(len(point), dtype=dtype)
    unscored = _Score(worst, unit, 0 * unit, jnp.zeros_like(point), jnp.zeros(regions, dtype))
    best = _Estimate(point, prior.noise_mean, unscored)
    first = _Ascent(best, point, jnp.array(_CAUTIOUS, dtype), jnp.int32(0))
    found = numerics.climb(advance, first, max_iterations, dtype)
    point, log_precision, score = found.params.best
    posterior = Posterior(
        mean=prior.parameters(point[:free]),
        cov=prior.basis @ score.cov[:free, :free] @ prior.basis.T,
        confound_weights=point[free:].reshape(regions, -1),
        log_precision=log_precision,
    )
    return numerics.restate(found, posterior)


def _expand(prior: Prior, subject: Subject, point: Array, as_spm: bool = False) -> _Expansion:
    free, (scans, regions) = len(prior.variances), subject.y.shape
    confounds = masked(subject, subject.confounds).astype(point.dtype)
    residual, jacobian = linearize(prior, subject, point[:free], as_spm)
    residual -= confounds @ point[free:].reshape(regions, -1).T
    each = jnp.einsum("tc,rs->trsc", confounds, jnp.eye(regions, dtype=point.dtype))
    jacobian = jnp.concatenate([jacobian, each.reshape(scans, regions, -1)], axis=2)
    vague = jnp.where(jnp.any(confounds != 0, axis=0), _CONFOUND_PRECISION, 1).astype(point.dtype)
    return _Expansion(
        point=point,
        prior_precision=jnp.append(1 / prior.variances, jnp.tile(vague, regions)),
        grams=jnp.einsum("tri,trj->rij", jacobian, jacobian),
        pulls=jnp.einsum("tri,tr->ri", jacobian, residual),
        squares=jnp.sum(residual**2, axis=0),
        scans=jnp.sum(subject.mask, dtype=point.dtype),
    )


def _score(prior: Prior, expansion: _Expansion, log_precision: Array) -> _Score:
    point, prior_precision, grams, pulls, squares, scans = expansion
    noise_precision = jnp.exp(log_precision)
    precision = jnp.tensordot(noise_precision, grams, 1) + jnp.diag(prior_precision)
    cov, log_det = numerics.invert(precision)
    accuracy = jnp.sum(scans * (log_precision - jnp.log(2 * jnp.pi)) - noise_precision * squares)
    complexity = log_det + jnp.sum(prior_precision * point**2 - jnp.log(prior_precision))
    surprise = (log_precision - prior.noise_mean) ** 2 / prior.noise_variance
    noise_complexity = jnp.sum(jnp.log1p(prior.noise_variance * scans / 2) + surprise)
    return _Score(
        free_energy=(accuracy - complexity - noise_complexity) / 2,
        precision=precision,
        cov=cov,
        gradient=noise_precision @ pulls - prior_precision * point,
        misfit=noise_precision * (squares + jnp.tensordot(grams, cov, 2)) / 2,
    )


def _fit_noise(prior: Prior, expansion: _Expansion, start: Array, scheme: Scheme) -> _Estimate:
    """Newton's method on the log precisions, where SPM takes the expected curvature."""
    rules, half = _RULES[scheme], expansion.scans / 2

    def update(state: tuple) -> tuple:
        count, _, (point, log_precision, _) = state
        score = _score(prior, expansion, log_precision)
        slope = half - score.misfit - (log_precision - prior.noise_mean) / prior.noise_variance
        curvature = (half if scheme == "spm" else score.misfit) + 1 / prior.noise_variance
        step = jnp.clip(slope / curvature, -1, 1)
        return count + 1, slope @ step, _Estimate(point, log_precision + step, score)

    def unsettled(state: tuple) -> Array:
        return (state[0] < rules.noise_steps) & (state[1] >= rules.noise_tolerance)

    square, worst = expansion.grams[0], jnp.array(jnp.inf, start.dtype)
    blank = _Estimate(expansion.point, start, _Score(worst, square, square, square[0], start))
    return lax.while_loop(unsettled, update, (0, worst, blank))[2]


def _damped_step(score: _Score, log_reach: Array, dimension: Array) -> Array:
    """Follow the gradient of the quadratic model, for a time relative to its mean curvature."""
    curvatures, axes = numerics.eigh(score.precision)
    curvatures = jnp.maximum(curvatures, _CONFOUND_PRECISION)
    time = jnp.exp(log_reach - jnp.sum(jnp.log(curvatures)) / dimension)
    return axes @ (-jnp.expm1(-time * curvatures) / curvatures * (score.gradient @ axes))
