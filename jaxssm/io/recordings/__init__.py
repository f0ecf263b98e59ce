"""From a file of any format to an MNE Raw."""

from jaxssm.io.recordings._bids import bids_root, is_bids_recording
from jaxssm.io.recordings._edf import read_annotations
from jaxssm.io.recordings._kinds import VOLTAGES
from jaxssm.io.recordings._marks import GAP, boundaries, good_samples, seconds_in
from jaxssm.io.recordings._origin import OWN_TIME, origin_of, summary_of
from jaxssm.io.recordings._read import is_recording, read_for, read_recording
from jaxssm.io.recordings._timing import agreed_rate

__all__: list[str] = []
