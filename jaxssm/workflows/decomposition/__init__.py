"""Splitting a recording into dynamical sources."""

from jaxssm.separation import GROUPS, KINDS, SWITCHING
from jaxssm.workflows.decomposition._choices import model_name, overruled, read_choices
from jaxssm.workflows.decomposition._decompose import clean, decompose, fit_to_clean
from jaxssm.workflows.decomposition._memory import bytes_to_fit
from jaxssm.workflows.decomposition._model import Problem, fit_model
from jaxssm.workflows.decomposition._options import Options
from jaxssm.workflows.decomposition._pipeline import Fitted, Prepared, complete, fitted_of, prepare
from jaxssm.workflows.decomposition._quality import quality_of
from jaxssm.workflows.decomposition._result import Decomposition
from jaxssm.workflows.decomposition._stream import LiveCleaner
from jaxssm.workflows.decomposition._subtraction import remove_sources
from jaxssm.workflows.decomposition._summary import SUMMARY
from jaxssm.workflows.decomposition.prepare import DataOrPath

__all__ = ["Decomposition", "LiveCleaner", "clean", "decompose"]
