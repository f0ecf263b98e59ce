"""Data with known truth."""

from jaxssm.simulate._bcg import BCGTemplates, SimulatedBCG, bcg
from jaxssm.simulate._dcm import SimulatedGroups, fmri, fmri_groups
from jaxssm.simulate._mixtures import Mixture, eeg, random_sources
from jaxssm.simulate._sinusoids import modulated_sinusoids
from jaxssm.simulate._sleep import sleep_eeg

__all__ = [
    "BCGTemplates",
    "Mixture",
    "SimulatedBCG",
    "SimulatedGroups",
    "bcg",
    "eeg",
    "fmri",
    "fmri_groups",
    "modulated_sinusoids",
    "random_sources",
    "sleep_eeg",
]
