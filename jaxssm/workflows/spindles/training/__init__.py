"""Learning what a spindle is, from marks or from a rule."""

from jaxssm.workflows.spindles.training._bursts import as_course, find_bursts, fit_weights
from jaxssm.workflows.spindles.training._sampling import (
    posterior_from_state,
    posterior_state,
    predict_windows,
    sample_pieces,
    to_pieces,
)
from jaxssm.workflows.spindles.training._seeds import has_spindles, seed_labels
from jaxssm.workflows.spindles.training._threshold import (
    event_f1,
    threshold_from_marks,
    threshold_from_seeds,
)
