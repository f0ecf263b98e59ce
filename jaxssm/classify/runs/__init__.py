"""Classifying annotated recordings, as `jaxssm classify` does."""

from jaxssm.classify.runs._from_files import OUTPUTS, predict_files, train_files
from jaxssm.classify.runs._recordings import RecordingClassifier
