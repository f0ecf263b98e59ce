"""Data with known truth."""

from jaxssm.simulate._bcg import BCGTemplates, SimulatedBCG, bcg
from jaxssm.simulate._mixtures import Mixture, eeg, random_sources
from jaxssm.simulate._sleep import sleep_eeg

__all__ = ["BCGTemplates", "Mixture", "SimulatedBCG", "bcg", "eeg", "random_sources", "sleep_eeg"]
