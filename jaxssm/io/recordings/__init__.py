"""From a file of any format to an MNE Raw."""

from jaxssm.io.recordings._bids import bids_root as bids_root
from jaxssm.io.recordings._bids import is_bids_recording as is_bids_recording
from jaxssm.io.recordings._edf import read_annotations as read_annotations
from jaxssm.io.recordings._kinds import VOLTAGES as VOLTAGES
from jaxssm.io.recordings._marks import GAP as GAP
from jaxssm.io.recordings._marks import boundaries as boundaries
from jaxssm.io.recordings._marks import good_samples as good_samples
from jaxssm.io.recordings._marks import seconds_in as seconds_in
from jaxssm.io.recordings._origin import OWN_TIME as OWN_TIME
from jaxssm.io.recordings._origin import origin_of as origin_of
from jaxssm.io.recordings._rates import agreed_rate as agreed_rate
from jaxssm.io.recordings._read import is_recording as is_recording
from jaxssm.io.recordings._read import read_recording as read_recording
from jaxssm.io.recordings._summary import summary_of as summary_of

__all__: list[str] = []
