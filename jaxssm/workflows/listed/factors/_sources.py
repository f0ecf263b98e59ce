"""From fitted factors to the sources that a user sees.

Factors that share one network fit as well in any invertible mixture. Left as they are, a hum's
factor can carry some of a rhythm, which the rhythm's own factor then cancels in the channels.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from jaxssm import dfa
from jaxssm.workflows.listed._separator import Separator
from jaxssm.workflows.listed._task import Task
from jaxssm.workflows.sources import PRUNED_BELOW, Rows, measure, place_of, unit_factors

_BANDS = 40
_ITERATIONS = 200
_RIDGE = 1e-9  # of each channel's mean power


class Retained(NamedTuple):
    """The combinations of factors that are worth a row, in the coordinates of the fit."""

    projection: np.ndarray  # (sources, factors)
    patterns: np.ndarray
    courses: np.ndarray  # (pieces, steps, sources)
    evidence: np.ndarray
    errors: np.ndarray  # the posterior standard deviation, as a share of each source's own
    origins: np.ndarray


def retained_factors(model: dfa.DFA, joint: bool) -> Retained:
    """Up to two sources from each pair of factors."""
    factors, patterns = np.asarray(model.factors), np.asarray(model.mixing)
    noise = np.asarray(model.noise_variance)
    unmixing = spectral_unmixing(factors) if joint else np.eye(factors.shape[-1])
    axes = _principal_axes(factors @ unmixing.T, patterns @ np.linalg.inv(unmixing)) @ unmixing
    fitted, patterns = factors @ axes.T, patterns @ np.linalg.inv(axes)
    variances, samples = fitted.var(axis=(0, 1)), fitted[..., 0].size
    # A pattern fitted to noise explains a little too, so each entry is charged as in the BIC.
    gain = samples * variances * np.sum(patterns**2 / noise[:, None], axis=0)
    evidence = (gain - len(noise) * np.log(samples)) / 2
    errors = np.sqrt(np.diag(axes @ np.asarray(model.factor_cov) @ axes.T) / variances)
    kept = np.flatnonzero(evidence >= PRUNED_BELOW)
    courses = fitted[..., kept]
    return Retained(axes[kept], patterns[:, kept], courses, evidence[kept], errors[kept], kept)


def factor_sources(separator: Separator, retained: Retained, task: Task) -> tuple[Rows, Separator]:
    """The sources in order of kind and frequency. `separator` does not know its drifts yet."""
    peaks = [measure(x, task.data.sfreq, task.hum) for x in np.moveaxis(retained.courses, 2, 0)]
    places = list(map(place_of, peaks, retained.evidence))
    order = np.array(sorted(range(len(peaks)), key=places.__getitem__), int)
    drifts = np.array([peak.kind == "drift" for peak in peaks], bool)
    separator = dataclasses.replace(separator, drifts=drifts).reordered(order, np.ones(len(order)))
    sources, mixing = separator.separate(task.data), separator.mixing
    scales = unit_factors(sources, mixing * separator.scale[:, None])
    rows = Rows.of(
        [peaks[n] for n in order],
        sources=sources * scales[:, None],
        mixing=mixing * separator.scale[:, None] / scales,
        source_sd=retained.errors[order],
        evidence=retained.evidence[order],
        origins=retained.origins[order],
    )
    return rows, separator.reordered(np.arange(len(order)), scales)


def _principal_axes(factors: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """For each pair, the combination that the channels see most, and the one they see least.

    Any two combinations of a pair would fit as well. Of a plain rhythm, the second is
    its quadrature, which has no pattern and is pruned.
    """
    blocks = []
    for pair in np.arange(factors.shape[-1]).reshape(-1, 2):
        cov = np.cov(factors[..., pair].reshape(-1, 2).T)
        root = np.linalg.cholesky(cov + (1e-12 * np.trace(cov) + 1e-100) * np.eye(2))
        blocks.append(np.linalg.svd(patterns[:, pair] @ root)[2] @ np.linalg.inv(root))
    return scipy.linalg.block_diag(*blocks)


def spectral_unmixing(factors: np.ndarray) -> np.ndarray:
    """The likeliest unmixing of (pieces, steps, factors) into independent stationary Gaussians.

    It diagonalises the cross-spectra of all bands at once (Pham and Garat, 1997), by Newton steps
    from the identity. Each row then takes the place of the factor that it is most like.
    """
    _, steps, size = factors.shape
    taper = scipy.signal.get_window("hann", steps)[:, None]
    transforms = np.fft.rfft((factors - factors.mean(axis=1, keepdims=True)) * taper, axis=1)
    bands = np.array_split(transforms, np.clip(transforms[..., 0].size // size, 1, _BANDS), axis=1)
    rows = [band.reshape(-1, size) for band in bands if band.size]
    spectra = np.stack([(band.conj().T @ band).real / len(band) for band in rows])
    spectra += np.diag(_RIDGE * spectra.mean(axis=0).diagonal() + 1e-100)

    def cost(unmixing: np.ndarray) -> float:
        powers = np.sum(unmixing @ spectra * unmixing, axis=2)
        return np.log(powers).sum(axis=1).mean() / 2 - np.linalg.slogdet(unmixing)[1]

    unmixing = np.eye(size)
    for _ in range(_ITERATIONS):
        mixed = unmixing @ spectra @ unmixing.T
        powers = np.diagonal(mixed, axis1=1, axis2=2)
        slope = np.mean(mixed / powers[:, :, None], axis=0) - np.eye(size)
        ratios = np.mean(powers[:, None] / powers[:, :, None], axis=0)
        # A rhythm and its quadrature have one spectrum, and nothing tells how to turn them.
        step = (slope * ratios.T - slope.T) / np.maximum(ratios * ratios.T - 1, 0.1) @ unmixing
        trials = (unmixing - step / 2**halvings for halvings in range(10))
        bar = cost(unmixing) - 1e-6
        if (better := next((trial for trial in trials if cost(trial) < bar), None)) is None:
            break
        unmixing = better
    cov = spectra.mean(axis=0)
    spreads = np.sqrt(np.outer(cov.diagonal(), np.sum(unmixing @ cov * unmixing, axis=1)))
    likeness = np.abs(cov @ unmixing.T) / spreads
    return unmixing[scipy.optimize.linear_sum_assignment(likeness, maximize=True)[1]]
