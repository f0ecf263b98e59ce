"""Splitting a recording into dynamical sources."""

from jaxssm.workflows.decomposition._decompose import decompose
from jaxssm.workflows.decomposition._decompose import plan as plan
from jaxssm.workflows.decomposition._folder import FILES as FILES
from jaxssm.workflows.decomposition._folder import write_folder as write_folder
from jaxssm.workflows.decomposition._memory import memory_limit as memory_limit
from jaxssm.workflows.decomposition._recording import Given as Given
from jaxssm.workflows.decomposition._result import KINDS as KINDS
from jaxssm.workflows.decomposition._result import Decomposition
from jaxssm.workflows.decomposition._work import Claim as Claim
from jaxssm.workflows.decomposition._work import Stretch as Stretch
from jaxssm.workflows.decomposition._work import Work as Work

__all__ = ["Decomposition", "decompose"]
