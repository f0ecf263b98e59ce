"""Factorial linear Gaussian state-space models: independent dynamical sources, linearly mixed.

    model = factorial.initialize(y, [[0.5], [10, 11], [50]], sfreq=250)
    found = factorial.fit(model, y)
    sources = factorial.separate(found.params, y)

The names outside `__all__` serve the rest of jaxssm and may change.
"""

from jaxssm.factorial._fit import Run as Run
from jaxssm.factorial._fit import bound, fit, log_likelihood, separate
from jaxssm.factorial._model import FLGSSM
from jaxssm.factorial._model import source_energies as source_energies
from jaxssm.factorial._model import source_systems as source_systems
from jaxssm.factorial._moves import drop as drop
from jaxssm.factorial._moves import merge as merge
from jaxssm.factorial._moves import shrink as shrink
from jaxssm.factorial._shared import fit_shared
from jaxssm.factorial._source import Source
from jaxssm.factorial._source import SourceLike as SourceLike
from jaxssm.factorial._source import as_sources as as_sources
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
