"""Linear Gaussian state-space models: exact inference, simulation and learning."""

from typing import TYPE_CHECKING

import lazy_loader

from jaxssm.lgssm._ascent import fit_gradient
from jaxssm.lgssm._banded import Banded, smooth_banded
from jaxssm.lgssm._bayesian import BayesianLGSSM, fit_bayesian
from jaxssm.lgssm._checks import check_sequence
from jaxssm.lgssm._em import fit_em
from jaxssm.lgssm._inference import (
    expected_statistics,
    filter,
    innovations,
    log_likelihood,
    smooth,
    smooth_driven,
)
from jaxssm.lgssm._methods import Method
from jaxssm.lgssm._model import LGSSM, Filtered, Smoothed, Statistics
from jaxssm.lgssm._prediction import Forecast, forecast, stationary
from jaxssm.lgssm._regressions import regressions, smoothed_means
from jaxssm.lgssm._sampling import sample_path, simulate
from jaxssm.lgssm._stream import Stream

if TYPE_CHECKING:
    from jaxssm.lgssm._distribution import Marginal

__all__ = [
    "LGSSM",
    "BayesianLGSSM",
    "Filtered",
    "Forecast",
    "Marginal",
    "Smoothed",
    "Statistics",
    "Stream",
    "expected_statistics",
    "filter",
    "fit_bayesian",
    "fit_em",
    "fit_gradient",
    "forecast",
    "innovations",
    "log_likelihood",
    "sample_path",
    "simulate",
    "smooth",
    "stationary",
]

# NumPyro takes a second to import, which only its users should pay.
__getattr__ = lazy_loader.attach(__name__, submod_attrs={"_distribution": ["Marginal"]})[0]
