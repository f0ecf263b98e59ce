"""Splitting a recording into dynamical sources."""

from jaxssm.workflows.decomposition._decompose import clean, decompose, fit_to_clean, plan
from jaxssm.workflows.decomposition._memory import memory_limit
from jaxssm.workflows.decomposition._requests import Iterations, MemoryNeed, Resumable
from jaxssm.workflows.decomposition._result import Decomposition
from jaxssm.workflows.decomposition.naming import GROUPS, KINDS, SWITCHING
from jaxssm.workflows.decomposition.prepare import DataOrPath
from jaxssm.workflows.decomposition.removal import LiveCleaner, remove_sources

__all__ = ["Decomposition", "LiveCleaner", "clean", "decompose"]
