"""Data with known truth."""

from jaxssm.simulate._mixtures import Mixture, eeg, random_sources
from jaxssm.simulate._sleep import sleep_eeg

__all__ = ["Mixture", "eeg", "random_sources", "sleep_eeg"]
