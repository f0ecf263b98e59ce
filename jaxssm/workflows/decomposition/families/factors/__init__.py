"""Dynamical factor analysis."""

from jaxssm.workflows.decomposition.families.factors._family import Factors
from jaxssm.workflows.decomposition.families.factors._fit import Networks
