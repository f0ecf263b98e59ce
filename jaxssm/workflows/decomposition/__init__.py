"""Splitting a recording into dynamical sources."""

from jaxssm.workflows.decomposition._decompose import decompose
from jaxssm.workflows.decomposition._page import make_page as make_page
from jaxssm.workflows.decomposition._result import KINDS as KINDS
from jaxssm.workflows.decomposition._result import Decomposition

__all__ = ["Decomposition", "decompose"]
