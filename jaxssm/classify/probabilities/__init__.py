"""From class scores to probabilities, for one epoch or for a stream."""

from jaxssm.classify.probabilities._calibration import Calibration, Persistence, Scores, calibrate
from jaxssm.classify.probabilities._folds import assign_folds
from jaxssm.classify.probabilities._stream import LiveClassifier
