"""Generative ICA, with static (gICA) or autoregressive (gtICA) sources, and mixtures of it."""

from jaxssm.ica._classes import finetune, fit_classes
from jaxssm.ica._fit import fit
from jaxssm.ica._inference import log_density, log_likelihood, regime_log_likelihoods
from jaxssm.ica._model import ICA, Mixture

__all__ = [
    "ICA",
    "Mixture",
    "finetune",
    "fit",
    "fit_classes",
    "log_density",
    "log_likelihood",
    "regime_log_likelihoods",
]
