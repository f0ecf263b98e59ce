"""From fitted factors to the sources that a user sees."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from jaxssm import dfa
from jaxssm.workflows.listed._separator import Separator
from jaxssm.workflows.listed._task import Task
from jaxssm.workflows.listed.factors._unmixing import spectral_unmixing
from jaxssm.workflows.sources import PRUNED_BELOW, Rows, measure, place_of, unit_factors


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
