"""How the classes' covariances differ in each band, as a few spatial directions.

A task can lower one rhythm and raise another at the same place, which cancels in the whole band.
Each epoch's covariance is taken as the logarithm of its ratio to the subject's usual one. There a
change of power is a shift, epochs scatter about as a Gaussian, and subjects can be compared.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.signal.windows import tukey

from jaxssm.classify._estimator import EpochArray
from jaxssm.classify.features._bands import band_weights, channel_units, span_of
from jaxssm.classify.features._levelling import center, of_eigenvalues
from jaxssm.numerics import Scalar, eigh, full_precision, round_up, solve

Logs = Float[np.ndarray, "epochs bands channels channels"]

_NOISE = 0.02  # of the mean variance: a floor, which keeps the weakest directions from counting
_CAUTION = 5  # times Ledoit and Wolf's shrinkage of the scatter between epochs
_NULL = 1e-9  # A direction with less of the largest variance is rounding error.
_ROUNDS = 3
_MOST_DIRECTIONS = 128  # of that scatter


class Reference(NamedTuple):
    """A subject's usual covariance in each band."""

    unit: Float[np.ndarray, " channels"]  # the inverse of each one's size
    span: Float[np.ndarray, " 2"]  # of the signal, in cycles a sample; bands divide it in ratio
    usual: Float[np.ndarray, "bands channels channels"]
    inside: Float[np.ndarray, "channels channels"] | None = None  # projects on what the data span

    @classmethod
    def fit(cls, X: EpochArray, bands: int, span: np.ndarray | None = None) -> Self:
        unit, span = channel_units(X), span_of(X) if span is None else span
        scaled = center(X) * unit[:, None]
        inside = of_eigenvalues(np.sum(scaled @ scaled.mT, axis=0), lambda x: x > _NULL * x.max())
        found = cls(unit, span, np.empty(bands), inside)
        covs = found._covariances(X)
        found = found._replace(usual=covs.mean(axis=0))
        for _ in range(_ROUNDS):
            found = found._moved(covs, 1)
        return found

    def logs(self, X: EpochArray) -> Logs:
        """Without the mean of their diagonal, since loudness varies for many other reasons."""
        inside = self._projector()
        logs = inside @ self._logs(self._covariances(X)) @ inside
        return logs - np.einsum("ebii->eb", logs)[..., None, None] * inside / np.trace(inside)

    def recentered(self, X: EpochArray, share: float) -> Self:
        return self._moved(self._covariances(X), share)

    def _projector(self) -> Float[np.ndarray, "channels channels"]:
        return np.eye(len(self.unit)) if self.inside is None else self.inside

    def _covariances(self, X: EpochArray) -> Logs:
        """Each epoch's in each band."""
        times, rank = X.shape[2], np.trace(self._projector())
        parts = np.fft.rfft(center(X) * self.unit[:, None] * tukey(times, 0.1), norm="forward")
        weights = band_weights(times, self.span, len(self.usual))
        covs = np.stack([((parts * w) @ parts.conj().mT).real for w in weights], axis=1)
        level = np.einsum("ebii->eb", covs)[..., None, None] / rank
        return covs + (_NOISE * level + 1e-12) * np.eye(len(self.unit))

    def _logs(self, covs: np.ndarray) -> Logs:
        white = of_eigenvalues(self.usual, lambda values: values**-0.5)
        return of_eigenvalues(white @ covs @ white, np.log)

    def _moved(self, covs: np.ndarray, share: float) -> Self:
        """This share of the way to the geometric mean of `covs`."""
        root = of_eigenvalues(self.usual, np.sqrt)
        step = of_eigenvalues(share * self._logs(covs).mean(axis=0), np.exp)
        return self._replace(usual=root @ step @ root)


class Prior(NamedTuple):
    """What other subjects showed."""

    shifts: Float[np.ndarray | Array, "classes bands channels channels"]  # from the classes' middle
    worth: Scalar  # in epochs of each class


class Contrasts(NamedTuple):
    """Each class's mean of `Reference.logs`, and the main ways in which epochs scatter about it."""

    means: Float[np.ndarray, "classes bands channels channels"]
    counts: Float[np.ndarray, " classes"]
    scatter: Float[np.ndarray, "bands directions entries"]  # as a factor of its covariance
    floor: Float[np.ndarray, " bands"]  # the variance that is added in every direction

    @classmethod
    def fit(cls, logs: Logs, labels: Int[np.ndarray, " epochs"], classes: int) -> Self:
        counts = np.bincount(labels, minlength=classes).astype(float)
        means = np.tensordot(np.eye(classes)[labels].T / counts[:, None], logs, 1)
        epochs, bands = logs.shape[:2]
        rank = max(np.linalg.matrix_rank(np.sum(logs @ logs, axis=(0, 1)), rtol=_NULL), 1)
        rows = (logs - means[labels]).reshape(epochs, bands, -1).swapaxes(0, 1) / np.sqrt(epochs)
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        entries, total = rank * (rank + 1) / 2, np.sum(sizes**2, axis=1) + 1e-12
        squares = np.sum(sizes**4, axis=1)
        noise = np.sum(np.sum(rows**2, axis=2) ** 2, axis=1) - squares / epochs
        share = np.clip(noise / np.maximum(squares - total**2 / entries, 1e-30), 1e-3, 0.999)
        floor = _CAUTION * total / entries * share / (1 - share)
        return cls(means, counts, (sizes[..., None] * directions)[:, :_MOST_DIRECTIONS], floor)

    def scores(self, logs: Logs, prior: Prior | None = None) -> Float[np.ndarray, "epochs classes"]:
        """By linear discriminants."""
        spare = round_up(self.scatter.shape[1], least=64, per_octave=1) - self.scatter.shape[1]
        scatter = np.pad(self.scatter, [(0, 0), (0, spare), (0, 0)])  # for a shared compilation
        weights, offsets = map(np.asarray, discriminants(self._replace(scatter=scatter), prior))
        return np.einsum("ebij,cbij->ec", logs, weights) - offsets


@jax.jit
@full_precision
def discriminants(
    contrasts: Contrasts, prior: Prior | None
) -> tuple[Float[Array, "classes bands channels channels"], Float[Array, " classes"]]:
    """Each class's weights on `Reference.logs`, and what to take from their sum."""
    means, counts, scatter, floor = contrasts
    middle = means.mean(axis=0, keepdims=True)
    shifts = means - middle
    if prior is not None:
        own = jnp.mean(counts / (counts + prior.worth))
        shifts = own * shifts + (1 - own) * prior.shifts
    flat = shifts.reshape(*shifts.shape[:2], -1).swapaxes(0, 1)
    gram = scatter @ scatter.mT + floor[:, None, None] * jnp.eye(scatter.shape[1])[None]
    flat = flat - jax.vmap(solve)(gram, scatter @ flat.mT).mT @ scatter
    weights = jax.vmap(jax.vmap(_leading))(flat.swapaxes(0, 1).reshape(shifts.shape))
    return weights, jnp.sum(weights * (middle + shifts / 2), axis=(1, 2, 3))


def _leading(matrix: Float[Array, "channels channels"]) -> Float[Array, "channels channels"]:
    """A task changes a few directions, while sampling noise spreads over all of them."""
    values, vectors = eigh(matrix)
    largest = jnp.maximum(jnp.abs(values).max(), jnp.finfo(values.dtype).tiny)
    return (vectors * (values * jnp.abs(values) / largest)[None]) @ vectors.T
