"""Cleaning and phase, one sample at a time. `Decomposition.stream` makes the model."""

from jaxssm.live._design import design
from jaxssm.live._step import Estimate, LiveModel, State, init, rhythms_of, step

__all__ = ["Estimate", "LiveModel", "State", "init", "step"]
