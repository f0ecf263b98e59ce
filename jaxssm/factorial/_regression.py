"""Bayesian linear regression, out = M·in + noise, which both the mixing and each transition are.

The prior gives each column of M one precision. The posterior's precision is then
noise⁻¹ ⊗ moment + I ⊗ diag(precision), and two small eigendecompositions diagonalise it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.numerics import LOG_2PI, eigh, symmetrize, whitener

Matrix = Float[Array, "outs ins"]


class Weights(NamedTuple):
    mean: Matrix
    noise_cov: Float[Array, "outs outs"]
    precision: Float[Array, " ins"]
    moment: Float[Array, "ins ins"]  # the Σ E[in·inᵀ] that sets the posterior's covariance


class Spread(NamedTuple):
    """M less its mean is rows·Z·columnsᵀ, where the entries of Z are independent."""

    rows: Float[Array, "outs outs"]
    columns: Float[Array, "ins ins"]
    variances: Matrix  # of Z; zero where nothing is uncertain
    log_det: Float[Array, ""]  # of the covariance


class Sums(NamedTuple):
    """With e = out − about·in. Sums of the outputs themselves would lose the noise to rounding."""

    samples: Float[Array, ""]
    ins: Float[Array, "ins ins"]
    cross: Matrix  # Σ E[e·inᵀ]
    outs: Float[Array, "outs outs"]  # Σ E[e·eᵀ]
    about: Matrix


def covariance(
    weights: Weights, outs: Bool[Array, " outs"], ins: Bool[Array, " ins"], diagonal: Array | bool
) -> Spread:
    """The best covariance of M's entries in the rows `outs` and the columns `ins`.

    `diagonal` says that the noise and the moment are diagonal, and keeps their axes in order.
    Given as True, it saves the eigendecompositions. `log_det` is left at zero.
    """
    scale = lax.rsqrt(weights.precision)
    noise, rows, outs = _eigen(weights.noise_cov, outs, diagonal)
    moment, columns, ins = _eigen(weights.moment * jnp.outer(scale, scale), ins, diagonal)
    variances = jnp.where(outs[:, None] & ins[None], 1 / (1 + moment[None] / noise[:, None]), 0)
    return Spread(rows, scale[:, None] * columns, variances, jnp.zeros((), scale.dtype))


def _eigen(matrix: Array, used: Array, diagonal: Array | bool) -> tuple[Array, Array, Array]:
    """Eigenvalues and vectors of the used part, and which of them belong to it."""
    kept = jnp.diag(matrix), jnp.eye(len(matrix), dtype=matrix.dtype), jnp.asarray(used)
    if diagonal is True:
        return kept
    # A negative eigenvalue cannot mix with the true ones, and sorts first.
    unused = jnp.diag(jnp.where(used, 0, -jnp.trace(matrix)))
    values, vectors = _eigh(jnp.where(used[:, None] & used[None], matrix, unused))
    own = jnp.arange(len(used)) >= jnp.sum(~used)
    least = jnp.finfo(values.dtype).tiny ** 0.5
    found = jnp.where(own, jnp.maximum(values, least), 1), vectors, own
    return tuple(jnp.where(diagonal, a, b) for a, b in zip(kept, found, strict=True))  # type: ignore[return-value]


@jax.custom_jvp
def _eigh(matrix: Array) -> tuple[Array, Array]:
    return tuple(eigh(matrix))  # type: ignore[return-value]


@_eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    # Padding and dropped sources give equal eigenvalues. Turning their vectors changes nothing.
    values, vectors = _eigh(*primals)
    change = vectors.T @ symmetrize(tangents[0]) @ vectors
    gaps = values[None] - values[:, None]
    apart = jnp.abs(gaps) > 8 * jnp.finfo(gaps.dtype).eps * jnp.max(jnp.abs(values))
    turn = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0) * change
    return (values, vectors), (jnp.diag(change), vectors @ turn)


def restrict(spread: Spread, uncertain: Array | bool, counts: Array, precision: Array) -> Spread:
    """The spread of the `uncertain` entries of Z, which make `counts` numbers in each column."""
    variances = jnp.where(uncertain, spread.variances, 0)
    log_det = jnp.sum(jnp.log(jnp.where(variances > 0, variances, 1)))
    log_det -= counts @ jnp.log(precision)
    return Spread(spread.rows, spread.columns, variances, log_det)


def newton_step(weights: Weights, sums: Sums, spread: Spread, pull: Matrix) -> Matrix:
    """The way to the best mean, where the prior's gradient is `pull`.

    Working from the residual keeps an error in the eigenvectors from moving the fixed point.
    """
    white, _ = whitener(weights.noise_cov)
    gradient = white.T @ (white @ (sums.cross - (weights.mean - sums.about) @ sums.ins)) + pull
    rows, columns, variances, _ = spread
    return rows @ (variances * (rows.T @ gradient @ columns)) @ columns.T


def fluctuation(weights: Weights, spread: Spread) -> Float[Array, "ins ins"]:
    """E[ΔMᵀ·noise⁻¹·ΔM]."""
    precisions = jnp.sum((whitener(weights.noise_cov)[0] @ spread.rows) ** 2, axis=0)
    return symmetrize((spread.columns * (precisions @ spread.variances)[None]) @ spread.columns.T)


def scatter(mean: Matrix, sums: Sums, spread: Spread) -> Float[Array, "outs outs"]:
    """Σ E[(out - M·in)·(out - M·in)ᵀ]."""
    seen = jnp.sum(spread.columns * (sums.ins @ spread.columns), axis=0)
    blur = (spread.rows * (spread.variances @ seen)[None]) @ spread.rows.T
    change = mean - sums.about
    return symmetrize(sums.outs + (change @ sums.ins - 2 * sums.cross) @ change.T + blur)


def expected_fit(weights: Weights, sums: Sums, spread: Spread) -> Float[Array, ""]:
    """The expected log density of the outputs, but for a constant."""
    white, log_det = whitener(weights.noise_cov)
    misfit = jnp.vdot(white @ scatter(weights.mean, sums, spread), white)
    return -(sums.samples * log_det + misfit) / 2


def column_power(deviation: Matrix, spread: Spread) -> Float[Array, " ins"]:
    """The expected squared distance of each column from the prior's centre."""
    return jnp.sum(deviation**2, axis=0) + spread.columns**2 @ jnp.sum(spread.variances, axis=0)


def penalty(
    deviation: Matrix, precision: Array, counts: Array, spread: Spread, inference: str
) -> Float[Array, ""]:
    """KL(posterior ‖ prior) for "vb", the negative log prior for "map", and nothing for "ml"."""
    if inference == "ml":
        return jnp.zeros((), deviation.dtype)
    energy = precision @ column_power(deviation, spread) - counts @ jnp.log(precision)
    if inference == "map":
        return (energy + jnp.sum(counts) * LOG_2PI) / 2
    return (energy - spread.log_det - jnp.sum(counts)) / 2


def best_precision(counts: Array, power: Array, old: Array, inference: str) -> Array:
    """The cap keeps a pruned source finite, and bounds the joint MAP objective."""
    if inference == "ml":
        return old
    least = jnp.where(counts > 0, counts * jnp.finfo(old.dtype).eps, 1)
    return jnp.where(counts > 0, counts / jnp.maximum(power, least), old)
