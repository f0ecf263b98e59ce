"""Cleaning and phase, one sample at a time. `Decomposition.stream` makes the model."""

from jaxssm.live._bursts import design_bursts
from jaxssm.live._intake import design_intake
from jaxssm.live._oscillators import design_oscillators
from jaxssm.live._spectra import grid
from jaxssm.live._step import Estimate, LiveModel, State, init, rhythms_of, step

__all__ = ["Estimate", "LiveModel", "State", "init", "step"]
