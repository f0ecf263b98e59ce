"""Factorial linear Gaussian state-space models: independent dynamical sources, linearly mixed.

    model = factorial.initialize(y, [[0.5], [10, 11], [50]], sfreq=250)
    found = factorial.fit(model, y)
    sources = factorial.separate(found.params, y)

The names outside `__all__` serve the rest of jaxssm and may change.
"""

from jaxssm.factorial._fit import Run, bound, fit, log_likelihood, separate
from jaxssm.factorial._model import FLGSSM, in_use, source_energies, source_systems
from jaxssm.factorial._moves import drop, merge, shrink
from jaxssm.factorial._shared import fit_shared
from jaxssm.factorial._source import Source, SourceLike, as_sources
from jaxssm.factorial._start import initialize

__all__ = [
    "FLGSSM",
    "Source",
    "bound",
    "fit",
    "fit_shared",
    "initialize",
    "log_likelihood",
    "separate",
]
