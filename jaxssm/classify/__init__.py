"""Classifiers of epochs, as scikit-learn estimators."""

from jaxssm.classify.estimators import (
    FilterBankICA,
    GenerativeICA,
    HMMClassifier,
    IOHMMClassifier,
    Population,
    StateSpaceClassifier,
)
from jaxssm.classify.features import SlidingSpectra
from jaxssm.classify.probabilities import LiveClassifier
from jaxssm.classify.runs import OUTPUTS, RecordingClassifier, predict_files, train_files

__all__ = [
    "FilterBankICA",
    "GenerativeICA",
    "HMMClassifier",
    "IOHMMClassifier",
    "LiveClassifier",
    "Population",
    "RecordingClassifier",
    "SlidingSpectra",
    "StateSpaceClassifier",
]
