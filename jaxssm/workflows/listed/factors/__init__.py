"""Dynamical factor analysis."""

from jaxssm.workflows.listed.factors._backgrounds import check_factors, factor_states, fit_factors
from jaxssm.workflows.listed.factors._separators import FactorSeparator, WhitenedFactorSeparator
