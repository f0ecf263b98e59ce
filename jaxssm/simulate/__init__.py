"""Data with known truth."""

from jaxssm.simulate._mixtures import Mixture, eeg, random_sources

__all__ = ["Mixture", "eeg", "random_sources"]
