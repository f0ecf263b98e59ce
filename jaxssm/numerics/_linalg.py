"""Dense linear algebra on small matrices. Every threshold is relative to the matrix itself."""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxtyping import Array, Float

from jaxssm.numerics._serial import serial

P = ParamSpec("P")
T = TypeVar("T")

LOG_2PI = math.log(2 * math.pi)
_TINY = 16  # entries

cholesky = serial(jnp.linalg.cholesky)
solve = serial(jnp.linalg.solve)
solve_triangular = serial(jax.scipy.linalg.solve_triangular)
eigh = serial(jnp.linalg.eigh)
slogdet = serial(jnp.linalg.slogdet)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with full-precision products; accelerators round them by default."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def symmetrize(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return (matrix + matrix.mT) / 2


def dot(matrix: Float[Array, "m n"], other: Float[Array, " n *k"]) -> Float[Array, " m *k"]:
    """matrix·other, for loops over time. A small product is written so that XLA can fuse it."""
    if other.ndim == 1:
        return jnp.sum(matrix * other[None], axis=1)
    if max(matrix.size, other.size) > _TINY:
        return matrix @ other
    products = (matrix[:, k, None] * other[k, None] for k in range(len(other)))
    return functools.reduce(jnp.add, products)


@serial
def whitener(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The lower-triangular W with W·cov·Wᵀ = I, and log|cov|."""
    factor = lax.linalg.cholesky(cov)
    identity = jnp.eye(len(cov), dtype=cov.dtype)
    inverse = lax.linalg.triangular_solve(factor, identity, lower=True)
    return inverse, 2 * jnp.sum(jnp.log(jnp.diag(factor)))


@serial
def _half_solve(cov: Array, columns: Array) -> tuple[Array, Array]:
    factor = lax.linalg.cholesky(cov)
    return factor, lax.linalg.triangular_solve(factor, columns, left_side=True, lower=True)


def half_solve(
    cov: Float[Array, "n n"], columns: Float[Array, "n k"]
) -> tuple[Float[Array, "n n"], Float[Array, "n k"]]:
    """cov's Cholesky factor L, and L⁻¹·columns. A small one is written out, for loops over time."""
    if cov.size > _TINY:
        return _half_solve(cov, columns)
    size, rows, rest = len(cov), [], jnp.hstack([symmetrize(cov), columns])
    for k in range(size):
        row = rest[0] * lax.rsqrt(rest[0, 0])
        rows.append(jnp.pad(row, (k, 0)))
        rest = rest[1:, 1:] - row[1 : size - k, None] * row[None, 1:]
    both = jnp.stack(rows)
    return both[:, :size].T, both[:, size:]


def inline_whitener(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """`whitener`, for loops over time, where a call to LAPACK costs more than a small matrix."""
    if cov.size > _TINY:
        return whitener(cov)
    white = half_solve(cov, jnp.eye(len(cov), dtype=cov.dtype))[1]
    return white, -2 * jnp.sum(jnp.log(jnp.diag(white)))


def invert(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The inverse of a positive-definite matrix, and log|cov|."""
    white, log_det = whitener(cov)
    return white.T @ white, log_det


def psd_factor(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower-triangular L with L·Lᵀ = cov, which may be singular: a spent pivot gives zeros."""
    size = len(cov)
    negligible = size * jnp.finfo(cov.dtype).eps * jnp.abs(jnp.diag(cov))
    rows = jnp.arange(size)

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        spent = rest[k, k] <= negligible[k]
        pivot = jnp.where(spent, 1, rest[k, k])
        column = jnp.where(spent | (rows < k), 0, rest[k]) * lax.rsqrt(pivot)
        return rest - jnp.outer(column, column), column

    return lax.scan(eliminate, symmetrize(cov), rows)[1].T


def psd_whitener(
    matrix: Float[Array, "n n"], scale: Float[Array, " n"], whiten: Callable = whitener
) -> Float[Array, "n n"]:
    """W such that Wᵀ·W inverts a matrix that may be singular, on its range.

    `scale` is the size of the terms that each diagonal entry was summed from. It sets a ridge at
    the level of their rounding error.
    """
    scale, limits = lax.stop_gradient(jnp.abs(scale)), jnp.finfo(matrix.dtype)
    ridge = jnp.where(scale * limits.eps > limits.tiny, 2 * len(matrix) * limits.eps * scale, 1)
    return whiten(matrix + jnp.diag(ridge))[0]


def psd_solve(matrix: Float[Array, "n n"], rhs: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Solve with a matrix that may be singular, for a right-hand side in its range."""
    white = psd_whitener(matrix, jnp.diag(matrix))
    return dot(white.T, dot(white, rhs))


@serial
def triangularize(wide: Float[Array, "n m"]) -> Float[Array, "n n"]:
    """A lower-triangular L with L·Lᵀ = wide·wideᵀ, without forming the product."""
    return jnp.linalg.qr(wide.T, mode="r").T


def floor_eigenvalues(cov: Float[Array, "n n"], floor: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The covariance that is at least diag(floor) and gives a scatter `cov` the most likelihood."""
    scale = jnp.outer(jnp.sqrt(floor), jnp.sqrt(floor))
    cov = symmetrize(cov)
    values, vectors = eigh(lax.stop_gradient(cov / scale))
    return cov + scale * ((vectors * jnp.maximum(1 - values, 0)[None]) @ vectors.T)


def to_log_cholesky(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Unconstrained coordinates of cov = L·D²·Lᵀ: unit-triangular L, with log D on its diagonal."""
    factor = cholesky(cov)
    diagonal = jnp.diag(factor)
    return jnp.tril(factor / diagonal[None], -1) + jnp.diag(jnp.log(diagonal))


def from_log_cholesky(free: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of `to_log_cholesky`. Any matrix gives a positive-definite one."""
    unit = jnp.tril(free, -1) + jnp.eye(len(free), dtype=free.dtype)
    factor = unit * jnp.exp(jnp.diag(free))[None]
    return factor @ factor.T


def stationary_cov(
    transition: Float[Array, "n n"], noise: Float[Array, "n n"]
) -> Float[Array, "n n"]:
    """The P with P = A·P·Aᵀ + Q, by doubling. It is NaN unless A is stable."""

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, cov = carry
        return (power @ power, symmetrize(cov + power @ cov @ power.T)), None

    doublings = jnp.finfo(noise.dtype).nmant - 2
    (power, cov), _ = lax.scan(double, (transition, noise), length=doublings)
    return jnp.where(jnp.max(jnp.abs(power)) < jnp.finfo(noise.dtype).eps, cov, jnp.nan)
