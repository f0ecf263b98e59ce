"""Linear Gaussian state-space models."""

from jaxssm.lgssm._inference import expected_statistics, filter, innovations, log_likelihood, smooth
from jaxssm.lgssm._methods import Method as Method
from jaxssm.lgssm._model import LGSSM, Filtered, Smoothed, Statistics

__all__ = [
    "LGSSM",
    "Filtered",
    "Smoothed",
    "Statistics",
    "expected_statistics",
    "filter",
    "innovations",
    "log_likelihood",
    "smooth",
]
