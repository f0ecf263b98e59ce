"""Oscillators over an aperiodic background of full rank, by Whittle's likelihood.

    S(f) = U⁻¹·diag(g(f))·U⁻ᵀ + Σ_k w_k·w_kᵀ·s_k(f)
    log p = −Σ_f counts(f)·[log|S(f)| + tr S(f)⁻¹·cross(f)]

Each g is a positive sum of curves that have no narrow peak. Each s is the spectrum of a damped
rotation, from a fixed grid of frequencies and widths.
"""

import dataclasses
import functools

import numpy as np
import scipy.linalg

from jaxssm.workflows.decomposition.families.aperiodic._bins import Regression, regress
from jaxssm.workflows.decomposition.families.aperiodic._peak_grid import PeakGrid
from jaxssm.workflows.decomposition.prepare import CrossSpectra

_DAMPING = 0.003  # Two sources of one spectrum can be turned freely, so a step must be held back.


def curves(frequencies: np.ndarray) -> np.ndarray:
    """Power laws that level off under 1.5 Hz, later knees, and the wide humps of steady muscle."""
    laws = [(1 + (frequencies / 1.5) ** 2) ** (-exponent / 2) for exponent in (0, 0.5, 1, 2, 3)]
    knees = [1 / (1 + (frequencies / knee) ** 3) for knee in (4, 12, 36, 100)]
    rises = [(frequencies**2 + 1) / (frequencies**2 + knee**2) for knee in (25,)]
    octaves = np.log2(np.maximum(frequencies, 1e-3))
    humps = [np.exp(-(((octaves - top) / 0.45) ** 2)) + 1e-6 for top in np.arange(4.5, 8, 0.5)]
    return np.array(laws + knees + rises + humps)


@dataclasses.dataclass(frozen=True)
class Whittle:
    """A model beside its data. What follows from the two is worked out once, when first needed."""

    spectra: CrossSpectra
    grid: PeakGrid
    basis: np.ndarray  # (curves, bins)
    unmixing: np.ndarray  # U
    weights: np.ndarray  # (rank, curves)
    patterns: np.ndarray  # (rank, peaks), for sources of unit variance
    peaks: np.ndarray  # indices into the grid

    @functools.cached_property
    def background(self) -> np.ndarray:
        return (self.weights @ self.basis).T

    @functools.cached_property
    def _cross(self) -> np.ndarray:
        return self.unmixing @ self.spectra.cross @ self.unmixing.T

    @functools.cached_property
    def _shapes(self) -> np.ndarray:
        return self.grid.shapes[self.peaks].T

    @functools.cached_property
    def _white(self) -> np.ndarray:
        """The cross-spectra in units of the background. Below, sources are in their own units."""
        root = self.background**-0.5
        return self._cross * (root[:, :, None] * root[:, None, :])

    @functools.cached_property
    def _seen(self) -> np.ndarray:
        sizes = self.background[:, :, None] ** -0.5 * np.sqrt(self._shapes[:, None, :])
        return sizes * (self.unmixing @ self.patterns)

    @functools.cached_property
    def _regression(self) -> Regression:
        return regress(self._seen)

    @functools.cached_property
    def _mixed(self) -> np.ndarray:
        """E[x]·yᵀ in each bin."""
        return self._regression.gain @ self._white

    @functools.cached_property
    def _known(self) -> np.ndarray:
        """What the data take off the sources' covariance."""
        return self._regression.gain @ self._seen

    @functools.cached_property
    def _explained(self) -> np.ndarray:
        """E[x]·E[x]ᵀ in each bin."""
        return self._mixed @ self._regression.gain.mT

    @functools.cached_property
    def log_likelihood(self) -> float:
        volume = np.log(self.background).sum(axis=1) - 2 * np.linalg.slogdet(self.unmixing)[1]
        volume += self._regression.log_det + len(self.unmixing) * np.log(2 * np.pi)
        misfit = np.einsum("fcc->f", self._white) - np.einsum("fkc,fck->f", self._mixed, self._seen)
        return float(-self.spectra.counts @ (volume + misfit))

    @functools.cached_property
    def _unknown(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each source that stays unknown, and the rest. Either may be tiny."""
        gain, _, cov = self._regression
        known = np.maximum(np.einsum("fkc,fck->fk", gain, self._seen), 0)
        return 1 - known if cov is None else _diagonal(cov), known

    @functools.cached_property
    def alone(self) -> tuple[np.ndarray, np.ndarray]:
        """wᵀP·w and wᵀP·cross·P·w, as (peaks, bins), where P⁻¹ is S without that source."""
        unknown, known = self._unknown
        explained = np.maximum(np.vecdot(self._mixed, self._regression.gain), 0)
        return (known / self.errors).T, (explained / unknown / self.errors).T

    @functools.cached_property
    def evidence(self) -> np.ndarray:
        """The nats that would be lost without each source, all else unchanged."""
        return gain_of(self._shapes.T, *self.alone, self.spectra.counts)

    @property
    def errors(self) -> np.ndarray:
        """The posterior variance of each source, as (bins, peaks)."""
        return self._unknown[0] * self._shapes

    @property
    def likeness(self) -> np.ndarray:
        """From 0 to 1 for each pair of sources: how far the data confuse their sizes."""
        information = np.tensordot(self.spectra.counts, self._known**2, 1)
        return information / np.sqrt(np.outer(*[np.diag(information)] * 2))

    def precision(self) -> np.ndarray:
        """S⁻¹ in each bin."""
        rows = self.unmixing / np.sqrt(self.background[:, :, None])
        return rows.mT @ (rows - self._seen @ (self._regression.gain @ rows))

    def with_sources(self, patterns: np.ndarray, peaks: np.ndarray) -> "Whittle":
        changed = dataclasses.replace(self, patterns=patterns, peaks=peaks)
        vars(changed).update(
            _cross=self._cross, _white=self._white
        )  # The sources do not alter them.
        return changed

    def only(self, kept: np.ndarray) -> "Whittle":
        return self.with_sources(self.patterns[:, kept], self.peaks[kept])

    def em_step(self) -> "Whittle":
        """New patterns, then the background's spectra, then its directions."""
        counts, cov, root = self.spectra.counts, self._regression.cov, np.sqrt(self._shapes)
        moments = self._explained + (np.eye(len(self.peaks)) - self._known if cov is None else cov)
        moments *= root[:, :, None] * root[:, None, :]
        mixed = self._mixed * (root[:, :, None] * np.sqrt(self.background[:, None, :]))
        trust = counts[:, None] / self.background
        sums = np.einsum("fc,fkc->ck", trust, mixed)[..., None]
        patterns = np.linalg.solve(np.tensordot(trust, moments, (0, 0)), sums)[..., 0]
        half = patterns @ (mixed - moments @ patterns.T / 2)
        rest = self._cross - half - half.mT
        weights = _fitted_weights(self.weights, self.basis, _diagonal(rest).T, counts)
        turn = np.eye(len(weights))
        trust = counts / counts.sum() / (weights @ self.basis)
        for n, pooled in enumerate(np.tensordot(trust, rest, 1)):
            row = np.linalg.solve(turn @ pooled, np.eye(len(turn))[n])
            turn[n] = row / np.sqrt(row @ pooled @ row)
        patterns = np.linalg.solve(self.unmixing, patterns)
        return dataclasses.replace(
            self, unmixing=turn @ self.unmixing, weights=weights, patterns=patterns
        )

    def remixed(self) -> "Whittle":
        """Add to each pattern some of each other, by Fisher scoring on pairs.

        EM does this very slowly where sources overlap in frequency and stand well above the rest.
        """
        counts, root, own = self.spectra.counts[:, None], np.sqrt(self._shapes), self._unknown[1]
        slope = np.einsum("fk,fl,fkl->kl", counts * root, 1 / root, self._explained - self._known)
        squares, wide, narrow = self._known**2, counts * self._shapes, 1 / self._shapes
        alone = (wide * own).T @ (narrow * own) + np.einsum("fk,fl,fkl->kl", wide, narrow, squares)
        alone = alone * (1 + _DAMPING) + 1
        joint = (counts * own).T @ own + np.tensordot(counts[:, 0], squares, 1)
        step = (alone.T * slope - joint * slope.T) / (alone * alone.T - joint**2)
        np.fill_diagonal(step, 0)
        for size in (1, 0.25):
            change = self.patterns @ (size * step.clip(-0.5, 0.5)).T
            trial = self.with_sources(self.patterns + change, self.peaks)
            if trial.log_likelihood > self.log_likelihood:
                return trial
        return self

    def reshaped(self) -> "Whittle":
        """Each source with the size and nearby peak that would suit it best, were the rest held."""
        near, counts = self.grid.neighbors[self.peaks], self.spectra.counts
        clarity, power = (each[:, None] for each in self.alone)
        sizes, gains = best_sizes(self.grid.shapes[near], clarity, power, counts)
        rows, best = np.arange(len(near)), gains.argmax(axis=1)
        order = np.argsort(self.evidence - gains[rows, best])
        # Sources that overlap can spoil each other's moves. Fewer then move, the neediest first.
        for count in sorted({len(order), len(order) // 3, min(len(order), 1)} - {0}, reverse=True):
            moving = np.isin(rows, order[:count])
            trial = self.with_sources(
                self.patterns * np.where(moving, np.sqrt(sizes[rows, best]), 1),
                np.where(moving, near[rows, best], self.peaks),
            )
            if trial.log_likelihood > self.log_likelihood:
                return trial
        return self


def background_alone(spectra: CrossSpectra, grid: PeakGrid) -> Whittle:
    """A start whose directions are uncorrelated at both low and high frequencies."""
    frequencies, nyquist = spectra.frequencies, spectra.sfreq / 2
    clear = np.abs(frequencies[:, None] - np.array([0, *spectra.lines])).min(axis=1) > 1
    scaled = spectra.cross / np.trace(spectra.cross, axis1=1, axis2=2)[:, None, None]
    bands = frequencies < 5, (frequencies > min(20, nyquist / 2)) & (frequencies < 48)
    slow, fast = (scaled[band & clear].mean(axis=0) for band in bands)
    unmixing = scipy.linalg.eigh(slow, fast + 1e-9 * np.eye(len(fast)))[1].T
    basis, power = (
        spectra.of_smooth(curves(spectra.fine)),
        _diagonal(unmixing @ spectra.cross @ unmixing.T).T,
    )
    passed = (frequencies > 2) & (frequencies < 25)  # by any usual filter
    weights = np.quantile((power[:, None] / basis)[..., passed], 0.2, axis=2) / 3
    for _ in range(8):
        # Peaks are cut down to the fit so far, so that the background starts beneath them.
        under = np.minimum(power, (1.2 + 2 / np.sqrt(spectra.counts)) * (weights @ basis))
        weights = _fitted_weights(weights, basis, under, spectra.counts * clear)
    return Whittle(spectra, grid, basis, unmixing, weights, unmixing[:, :0], np.zeros(0, int))


def gain_of(
    shapes: np.ndarray, clarity: np.ndarray, power: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The nats that one more source would gain. See `Whittle.alone` for `clarity` and `power`."""
    ratio = shapes * clarity
    return (shapes * power / (1 + ratio) - np.log1p(ratio)) @ counts


def best_sizes(
    shapes: np.ndarray, clarity: np.ndarray, power: np.ndarray, counts: np.ndarray, rounds: int = 3
) -> tuple[np.ndarray, np.ndarray]:
    """The factor on each shape that gains most, by Fisher scoring from one, and that gain."""
    sizes = np.ones(shapes.shape[:-1])
    for _ in range(rounds):
        share = shapes / (1 + sizes[..., None] * shapes * clarity)
        excess = (share**2 / shapes * power - share * clarity) @ counts
        sizes = np.maximum(sizes + excess / ((share * clarity) ** 2 @ counts + 1e-300), sizes / 10)
    return sizes, gain_of(shapes * sizes[..., None], clarity, power, counts)


def _fitted_weights(
    weights: np.ndarray, basis: np.ndarray, power: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Multiplicative updates (Févotte and Idier, 2011), none of which lowers the likelihood."""
    weighted = (basis * counts).T
    for _ in range(12):
        inverse = 1 / (weights @ basis)
        weights = weights * ((power * inverse**2) @ weighted) / (inverse @ weighted)
    return weights


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=1, axis2=2)
