"""Nonlinear dynamics and any observation density, by iterated linearisation."""

from jaxssm.nonlinear._inference import Smoothed, filter, log_likelihood, smooth
from jaxssm.nonlinear._model import Model

__all__ = ["Model", "Smoothed", "filter", "log_likelihood", "smooth"]
