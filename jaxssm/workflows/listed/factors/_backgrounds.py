"""Dynamical factor analysis, over the aperiodic background or over white noise."""

from collections.abc import Sequence

import numpy as np
import scipy

from jaxssm import dfa
from jaxssm.factorial import Source
from jaxssm.numerics import trend
from jaxssm.workflows.listed._pieces import Series, cut_pieces
from jaxssm.workflows.listed._separator import Separator
from jaxssm.workflows.listed._task import SteadyFit, Task
from jaxssm.workflows.listed._wiener import WienerSeparator
from jaxssm.workflows.listed.factors import _separators
from jaxssm.workflows.listed.factors._fit import Networks, fit_best, left_to_background, pairs_for
from jaxssm.workflows.listed.factors._sources import factor_sources, retained_factors

# NDFA's 30 units are those of Chiappa and Barber (2007).
_NETWORKS = {"dfa": Networks(6, 0, joint=False), "ndfa": Networks(30, 30, joint=True)}


def check_factors(model: str, sources: Sequence[Source], known_mixing: bool, noise: str) -> None:
    refused = {
        "a known mixing=": known_mixing,
        "noise='full'": noise == "full",
        "a source with order= and no frequencies": any(source.order for source in sources),
    } | {f"dynamics={source.dynamics!r}": source.dynamics != "free" for source in sources}
    if asked := [name for name, given in refused.items() if given]:
        raise ValueError(f"The model {model!r} cannot take {asked[0]}. Leave it out, or use 'vb'.")


def factor_states(model: str, pairs: int) -> int:
    """The values that a fit holds for each sample, beyond its factors."""
    hidden, mixing_hidden, joint = _NETWORKS[model]
    return 2 * (hidden * (1 if joint else pairs) + mixing_hidden)


def fit_factors(task: Task) -> SteadyFit:
    aperiodic, pairs = task.background == "aperiodic", task.sources
    if not pairs:
        assert task.main is not None
        # Over white noise, broad pairs take the background, which would widen the rhythms.
        pairs, broad = pairs_for(task.main), (Source([0, task.data.sfreq / 2]),)
        pairs += broad * (not pairs if aperiodic else min(-(-len(task.data.samples) // 2), 4))
    return (_over_spectra if aperiodic else _over_white_noise)(task, pairs, _NETWORKS[task.model])


def _over_spectra(task: Task, pairs: tuple[Source, ...], networks: Networks) -> SteadyFit:
    assert task.main is not None
    linear, steady = WienerSeparator.of(task.main), task.main._steady
    lifts = np.stack([steady.bins.hertz, -steady.response])
    whitener = _separators.Whitener(linear, left_to_background(task.main, pairs), lifts)
    pieces = cut_pieces(task.data, task.max_samples)
    present, steps = np.ones(len(linear.scale), bool), pieces.samples.shape[1]
    scaled = pieces.samples / linear.scale
    white = np.stack([whitener(y - trend(y, linear.horizon), present, steps) for y in scaled])

    fit = fit_best(white, pairs, networks, task)
    retained = retained_factors(fit.model, networks.joint)
    separator: Separator = _separators.WhitenedFactorSeparator(
        scale=linear.scale,
        mixing=whitener.patterns(retained.patterns, retained.courses),
        noise_cov=linear.noise_cov,
        projection=retained.projection,
        drifts=np.zeros(0, bool),
        horizon=linear.horizon,
        networks=dfa.to_arrays(fit.model),
        whitener=whitener,
        white=retained.patterns,
    )
    volume = np.log(np.linalg.svd(linear.unmixing / linear.scale, compute_uv=False)).sum()
    volume += np.log(whitener.gains(steps)).mean(axis=1).sum()
    found, elbo = factor_sources(separator, retained, task), fit.trace + white[..., 0].size * volume
    return SteadyFit(*found, _twice(pairs), elbo, fit.status, pieces.used, "diagonal", [])


def _over_white_noise(task: Task, pairs: tuple[Source, ...], networks: Networks) -> SteadyFit:
    series = Series.of(task, rotate=True)
    # The noise is each channel's own, so redundant channels are dropped, not rotated away.
    scale, basis = series.frame
    rows = np.sort(scipy.linalg.qr(basis.T, pivoting=True, mode="r")[1][: basis.shape[1]])

    fit = fit_best(series.y @ basis[rows].T, pairs, networks, task)
    retained = retained_factors(fit.model, networks.joint)
    # A channel that the model does not see gets endless noise, and so no weight.
    variance = np.full(len(scale), np.max(fit.model.noise_variance) / np.finfo(float).eps)
    variance[rows] = fit.model.noise_variance
    separator = _separators.FactorSeparator(
        scale=scale,
        mixing=basis @ np.linalg.solve(basis[rows], retained.patterns),
        noise_cov=np.diag(variance),
        projection=retained.projection,
        drifts=np.zeros(0, bool),
        horizon=series.pieces.samples.shape[1],
        networks=dfa.to_arrays(fit.model),
        rows=rows,
        taps=series.taps,
    )
    volume = series.samples * (np.linalg.slogdet(basis[rows])[1] - series.frame.log_volume)
    found, elbo = factor_sources(separator, retained, task), fit.trace + volume
    return SteadyFit(*found, _twice(pairs), elbo, fit.status, series.pieces.used, "diagonal", [])


def _twice(pairs: tuple[Source, ...]) -> tuple[Source, ...]:
    return tuple(source for source in pairs for _ in range(2))
