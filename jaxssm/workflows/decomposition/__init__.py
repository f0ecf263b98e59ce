"""Splitting a recording into dynamical sources."""

from jaxssm.workflows.decomposition._decompose import clean, decompose
from jaxssm.workflows.decomposition._decompose import fit_to_clean as fit_to_clean
from jaxssm.workflows.decomposition._decompose import plan as plan
from jaxssm.workflows.decomposition._memory import memory_limit as memory_limit
from jaxssm.workflows.decomposition._removal import remove_sources as remove_sources
from jaxssm.workflows.decomposition._result import Decomposition
from jaxssm.workflows.decomposition._stream import LiveCleaner
from jaxssm.workflows.decomposition.families import Claim as Claim
from jaxssm.workflows.decomposition.families import Stretch as Stretch
from jaxssm.workflows.decomposition.families import Work as Work
from jaxssm.workflows.decomposition.naming import GROUPS as GROUPS
from jaxssm.workflows.decomposition.naming import KINDS as KINDS
from jaxssm.workflows.decomposition.naming import SWITCHING as SWITCHING
from jaxssm.workflows.decomposition.prepare import Given as Given

__all__ = ["Decomposition", "LiveCleaner", "clean", "decompose"]
