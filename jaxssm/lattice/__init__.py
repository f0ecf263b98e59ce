"""The Bayesian lattice filter, and a classifier that fuses uncertain features over space and time.

After Sykacek, Rezek and Roberts (2005), "Bayes consistent classification of EEG data by approximate
marginalisation".
"""

from jaxssm.lattice._filter import Reflections, reflections
from jaxssm.lattice._inference import Prediction, log_likelihood, predict
from jaxssm.lattice._model import Features, FusionModel, Prior
from jaxssm.lattice._numpyro import BlockedGibbs, fusion_model
from jaxssm.lattice._posterior import Posterior
from jaxssm.lattice._sample import sample_posterior

__all__ = [
    "BlockedGibbs",
    "Features",
    "FusionModel",
    "Posterior",
    "Prediction",
    "Prior",
    "Reflections",
    "fusion_model",
    "log_likelihood",
    "predict",
    "reflections",
    "sample_posterior",
]
