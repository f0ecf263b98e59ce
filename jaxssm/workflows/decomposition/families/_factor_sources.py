"""From fitted factors to the sources that a user sees."""

from typing import Any

import numpy as np
import scipy.linalg

from jaxssm import dfa
from jaxssm.workflows.decomposition.families._factor_fit import FactorOutcome
from jaxssm.workflows.decomposition.families._factor_separator import FactorSeparator
from jaxssm.workflows.decomposition.families._search import PRUNED_BELOW
from jaxssm.workflows.decomposition.families._sources import place_of, unit_factors
from jaxssm.workflows.decomposition.families._unmixing import spectral_unmixing
from jaxssm.workflows.decomposition.naming import measure
from jaxssm.workflows.decomposition.prepare import Frame, Pieces, Recording, Screening


def retained_factors(
    outcome: FactorOutcome,
    frame: Frame,
    taps: np.ndarray,
    pieces: Pieces,
    recording: Recording,
    screening: Screening,
    hum: list[float],
    *,
    joint: bool,
) -> dict[str, Any]:
    """As `retained_sources`, with up to two sources from each pair of factors."""
    model, rows = outcome.model, outcome.rows
    factors, patterns = np.asarray(model.factors), np.asarray(model.mixing)
    noise = np.asarray(model.noise_variance)
    unmixing = spectral_unmixing(factors) if joint else np.eye(factors.shape[-1])
    projection = (
        _principal_axes(factors @ unmixing.T, patterns @ np.linalg.inv(unmixing)) @ unmixing
    )
    fitted, patterns = factors @ projection.T, patterns @ np.linalg.inv(projection)
    variances, samples = fitted.var(axis=(0, 1)), fitted[..., 0].size
    # A pattern fitted to noise explains a little too, so each entry is charged as in the BIC.
    gain = samples * variances * np.sum(patterns**2 / noise[:, None], axis=0)
    evidence = (gain - len(rows) * np.log(samples)) / 2
    errors = np.diag(projection @ np.asarray(model.factor_cov) @ projection.T)

    kept = np.flatnonzero(evidence >= PRUNED_BELOW)
    peaks = {n: measure(fitted[..., n], recording.sfreq, hum) for n in kept}
    order = np.array(sorted(kept, key=lambda n: place_of(peaks[n], evidence[n])), int)
    # A channel that the model does not see gets endless noise, and so no say.
    variance = np.full(len(frame.scale), noise.max() / np.finfo(float).eps)
    variance[rows] = noise
    separator = FactorSeparator(
        scale=frame.scale,
        mixing=frame.basis @ np.linalg.solve(frame.basis[rows], patterns[:, order]),
        noise_cov=np.diag(variance),
        projection=projection[order],
        drifts=np.array([peaks[n].kind == "drift" for n in order], bool),
        horizon=pieces.samples.shape[1],
        networks=dfa.to_arrays(model),
        rows=rows,
        taps=taps,
    )
    sources, mixing = separator.separate(recording, screening), separator.mixing
    scales = unit_factors(sources, mixing * frame.scale[:, None])
    return {
        "sources": sources * scales[:, None],
        "mixing": mixing * frame.scale[:, None] / scales,
        "frequencies": np.array([peaks[n].frequency for n in order]),
        "bandwidths": np.array([peaks[n].bandwidth for n in order]),
        "kinds": [peaks[n].kind for n in order],
        "source_sd": np.sqrt(errors[order] / variances[order]),
        "evidence": evidence[order],
        "origins": order,
        "_separator": separator.reordered(np.arange(len(order)), scales),
    }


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
