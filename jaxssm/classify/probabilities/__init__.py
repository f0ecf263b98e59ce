"""From class scores to probabilities, for one epoch or for a stream."""

from jaxssm.classify.probabilities._calibration import (
    Calibration,
    Persistence,
    Scores,
    assign_folds,
    calibrate,
)
from jaxssm.classify.probabilities._stream import LiveClassifier
