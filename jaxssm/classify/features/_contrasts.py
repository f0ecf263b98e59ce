"""How the classes' covariances differ in each band, as a few spatial directions.

A task can lower one rhythm and raise another at the same place, which cancels in the whole band.
Each epoch's covariance is taken as the logarithm of its ratio to the subject's usual one. There a
change of power is a shift, epochs scatter about as a Gaussian, and subjects can be compared.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.signal.windows import tukey

from jaxssm.classify._estimator import EpochArray
from jaxssm.classify.features._levelling import center, of_eigenvalues

Logs = Float[np.ndarray, "epochs bands channels channels"]

_NOISE = 0.02  # of the mean variance: a floor, which keeps the weakest directions from counting
_CAUTION = 5  # times Ledoit and Wolf's shrinkage of the scatter between epochs
_ROUNDS = 3
_MOST_DIRECTIONS = 128  # of that scatter


class Reference(NamedTuple):
    """A subject's usual covariance in each band."""

    unit: Float[np.ndarray, " channels"]  # the inverse of each one's size
    span: Float[np.ndarray, " 2"]  # of the signal, in cycles a sample; bands divide it in ratio
    usual: Float[np.ndarray, "bands channels channels"]

    @classmethod
    def fit(cls, X: EpochArray, bands: int, span: np.ndarray | None = None) -> Self:
        size = np.median(X.std(axis=2), axis=0)
        alive = size > 1e-12 * np.abs(X).max(axis=(0, 2))
        unit = np.divide(1, size, out=np.zeros_like(size), where=alive)
        span = _span(center(X) * unit[:, None]) if span is None else span
        covs = _covariances(X, unit, span, bands)
        usual = covs.mean(axis=0)
        for _ in range(_ROUNDS):
            usual = cls(unit, span, usual)._moved(covs, 1).usual
        return cls(unit, span, usual)

    def logs(self, X: EpochArray) -> Logs:
        """Without the mean of their diagonal, since loudness varies for many other reasons."""
        logs = self._logs(_covariances(X, self.unit, self.span, len(self.usual)))
        eye = np.eye(len(self.unit))
        return logs - np.einsum("ebii->eb", logs)[..., None, None] * eye / len(eye)

    def recentered(self, X: EpochArray, share: float) -> Self:
        return self._moved(_covariances(X, self.unit, self.span, len(self.usual)), share)

    def _logs(self, covs: np.ndarray) -> Logs:
        white = of_eigenvalues(self.usual, lambda values: values**-0.5)
        return of_eigenvalues(white @ covs @ white, np.log)

    def _moved(self, covs: np.ndarray, share: float) -> Self:
        """This share of the way to the geometric mean of `covs`."""
        root = of_eigenvalues(self.usual, np.sqrt)
        step = of_eigenvalues(share * self._logs(covs).mean(axis=0), np.exp)
        return self._replace(usual=root @ step @ root)


def _span(X: EpochArray) -> np.ndarray:
    """The frequencies between which nine tenths of the whitened power lie."""
    cov = np.mean(X @ X.mT, axis=0)
    white = of_eigenvalues(cov, lambda x: np.maximum(x, 1e-9 * x.max()) ** -0.5)
    power = np.mean(np.abs(np.fft.rfft(white @ X * tukey(X.shape[2], 0.1))) ** 2, axis=(0, 1))
    edges = (np.arange(len(power)) + 0.5) / X.shape[2]
    low, high = np.interp([0.05, 0.95], np.cumsum(power) / (power.sum() or 1), edges)
    return np.array([low, max(high, 1.1 * low)])


def _covariances(X: EpochArray, unit: np.ndarray, span: np.ndarray, bands: int) -> np.ndarray:
    """Each epoch's in each band. Neighbouring bands overlap by a quarter of their width."""
    times, eye = X.shape[2], np.eye(X.shape[1])
    parts = np.fft.rfft(center(X) * unit[:, None] * tukey(times, 0.1), norm="forward")
    place = np.log(np.maximum(np.fft.rfftfreq(times), 1e-9) / span[0]) / np.log(span[1] / span[0])
    distance = np.clip(bands * place, 0.5, bands - 0.5) - np.arange(bands)[:, None] - 0.5
    weights = np.clip(1.5 - 2 * np.abs(distance), 0, 1)
    covs = np.stack([((parts * w) @ parts.conj().mT).real for w in weights], axis=1)
    level = np.einsum("ebii->eb", covs)[..., None, None] / len(eye)
    return covs + (_NOISE * level + 1e-12) * eye


class Prior(NamedTuple):
    """What other subjects showed."""

    shifts: Float[np.ndarray, "classes bands channels channels"]  # from the classes' middle
    worth: float  # in epochs of each class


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
        epochs, bands, channels, _ = logs.shape
        rows = (logs - means[labels]).reshape(epochs, bands, -1).swapaxes(0, 1) / np.sqrt(epochs)
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        entries, total = channels * (channels + 1) / 2, np.sum(sizes**2, axis=1) + 1e-12
        squares = np.sum(sizes**4, axis=1)
        noise = np.sum(np.sum(rows**2, axis=2) ** 2, axis=1) - squares / epochs
        share = np.clip(noise / np.maximum(squares - total**2 / entries, 1e-30), 1e-3, 0.999)
        floor = _CAUTION * total / entries * share / (1 - share)
        return cls(means, counts, (sizes[..., None] * directions)[:, :_MOST_DIRECTIONS], floor)

    def scores(self, logs: Logs, prior: Prior | None = None) -> Float[np.ndarray, "epochs classes"]:
        """By linear discriminants."""
        middle, scatter, floor = self.means.mean(axis=0), self.scatter, self.floor
        shifts = self.means - middle
        if prior is not None:
            own = np.mean(self.counts / (self.counts + prior.worth))
            shifts = own * shifts + (1 - own) * prior.shifts
        flat = shifts.reshape(*shifts.shape[:2], -1).swapaxes(0, 1)
        gram = scatter @ scatter.mT + floor[:, None, None] * np.eye(scatter.shape[1])
        flat = flat - np.linalg.solve(gram, scatter @ flat.mT).mT @ scatter
        weights = of_eigenvalues(flat.swapaxes(0, 1).reshape(shifts.shape), _leading)
        offsets = np.sum(weights * shifts, axis=(1, 2, 3)) / 2
        return np.einsum("ebij,cbij->ec", logs - middle, weights) - offsets


def _leading(values: np.ndarray) -> np.ndarray:
    """A task changes a few directions, while sampling noise spreads over all of them."""
    return values * np.abs(values) / np.maximum(np.abs(values).max(axis=-1, keepdims=True), 1e-300)
