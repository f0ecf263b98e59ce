"""From the user's recordings, marks and sleep stages to checked arrays."""

from jaxssm.workflows.spindles.inputs._hypnogram import Hypnogram, included_samples
from jaxssm.workflows.spindles.inputs._marks import Marks, as_events
from jaxssm.workflows.spindles.inputs._recording import (
    Recording,
    Signal,
    as_recording,
    by_recording,
)
from jaxssm.workflows.spindles.inputs._stages import Stage
