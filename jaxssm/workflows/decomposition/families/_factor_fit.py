"""Fitting dynamical factor analysis to a recording's pieces."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from jaxssm import dfa
from jaxssm.factorial import Source
from jaxssm.numerics import Status, warn
from jaxssm.workflows.decomposition.families._bands import FACTOR_MODELS, band_of
from jaxssm.workflows.decomposition.prepare import Frame


class FactorOutcome(NamedTuple):
    model: dfa.DFA
    rows: np.ndarray  # the channels that it sees; any others are sums of those
    trace: list[float]
    status: Status


def fit_factors(
    versions: Sequence[np.ndarray],
    frame: Frame,
    sources: Sequence[Source],
    sfreq: float,
    options: dict[str, Any],
    tell: Callable[[str], None],
) -> tuple[int, FactorOutcome]:
    """The best fit over the restarts and the versions of the data, and its version."""
    # The noise is each channel's own, so redundant channels are dropped, not rotated away.
    rank = frame.basis.shape[1]
    rows = np.sort(scipy.linalg.qr(frame.basis.T, pivoting=True, mode="r")[1][:rank])
    bands = [band_of(source, sfreq) for source in sources]
    limits = {n: options[n] for n in ("max_iterations", "tolerance") if options[n] is not None}
    keys = jax.random.split(jax.random.key(options["seed"]), options["restarts"])
    trials, fits = list(itertools.product(range(len(versions)), keys)), []
    for version, key in trials:
        y = versions[version] @ frame.basis[rows].T
        start = dfa.initialize(y, bands, sfreq, key=key, **FACTOR_MODELS[options["model"]])
        fits.append(jax.device_get(dfa.fit(start, y, **limits)))
        tell(f"Start {len(fits)} of {len(trials)} took {fits[-1].iterations} iterations")
    best = int(np.argmax([found.objective for found in fits]))
    found, status = fits[best], Status(int(fits[best].status))
    if not np.isfinite(found.objective):
        raise FloatingPointError(
            "The fit could not start, because the bound is not finite. Check the data for "
            "extreme values, and for channels without noise."
        )
    if status != Status.CONVERGED:
        warn(status.message)
    volume = y.size // rank * np.linalg.slogdet(frame.basis[rows])[1]
    trace = (found.trace[: found.iterations] + volume).tolist()
    return trials[best][0], FactorOutcome(found.params, rows, trace, status)
