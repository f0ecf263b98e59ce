"""The input–output HMM as a classifier of sequences, and its static case, the MLP."""

from jaxssm.iohmm._model import IOHMM
from jaxssm.iohmm._training import class_scores, fit, log_likelihood

__all__ = ["IOHMM", "class_scores", "fit", "log_likelihood"]
