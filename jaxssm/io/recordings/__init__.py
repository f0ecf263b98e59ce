"""From a file of any format to an MNE Raw."""

from jaxssm.io.recordings._bids import is_bids_accessory, is_bids_recording
from jaxssm.io.recordings._edf import read_annotations
from jaxssm.io.recordings._kinds import VOLTAGES, channel_type, role_by_name, volts_in
from jaxssm.io.recordings._marks import (
    GAP,
    boundaries,
    good_samples,
    is_break,
    marks_in,
    merged,
    seconds_in,
    without_pauses,
)
from jaxssm.io.recordings._origin import OWN_TIME, Unit, origin_of, start_of, summary_of
from jaxssm.io.recordings._parts import parts_of
from jaxssm.io.recordings._read import is_recording, read_for, read_recording
from jaxssm.io.recordings._sidecars import bids_root, event_names, read_tsv, sidecars
from jaxssm.io.recordings._timing import agreed_rate
from jaxssm.io.recordings._units import unit_of

__all__: list[str] = []
