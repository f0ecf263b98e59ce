"""Learning what a spindle is, from marks or from a rule."""

from jaxssm.workflows.spindles.training._bursts import Bursts, find_bursts
from jaxssm.workflows.spindles.training._earlier import upgraded
from jaxssm.workflows.spindles.training._marking import (
    best_threshold,
    chances,
    sample_marking,
    verdicts_on,
)
from jaxssm.workflows.spindles.training._sampling import (
    posterior_from_state,
    posterior_state,
    predict_windows,
    sample_pieces,
    to_pieces,
    trusted,
)
from jaxssm.workflows.spindles.training._seeds import has_spindles, seed_labels
