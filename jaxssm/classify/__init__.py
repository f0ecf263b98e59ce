"""Classifiers of epochs, as scikit-learn estimators."""

from jaxssm.classify._hmm import HMMClassifier
from jaxssm.classify._ica import GenerativeICA
from jaxssm.classify._iohmm import IOHMMClassifier
from jaxssm.classify._job import OUTPUTS as OUTPUTS
from jaxssm.classify._job import predict_files as predict_files
from jaxssm.classify._job import train_files as train_files
from jaxssm.classify._population import Population
from jaxssm.classify._recordings import RecordingClassifier
from jaxssm.classify._spectra import SlidingSpectra
from jaxssm.classify._state_space import StateSpaceClassifier
from jaxssm.classify._stream import LiveClassifier

__all__ = [
    "GenerativeICA",
    "HMMClassifier",
    "IOHMMClassifier",
    "LiveClassifier",
    "Population",
    "RecordingClassifier",
    "SlidingSpectra",
    "StateSpaceClassifier",
]
