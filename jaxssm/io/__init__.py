"""Readers, writers and saved results.

Only `read_recording` is public. The other names serve the rest of jaxssm and may change.
"""

from jaxssm.io._atomic import check_readable as check_readable
from jaxssm.io._atomic import check_writable as check_writable
from jaxssm.io._atomic import output_file as output_file
from jaxssm.io._atomic import output_folder as output_folder
from jaxssm.io._chunks import check_chunk as check_chunk
from jaxssm.io._computing import computing as computing
from jaxssm.io._electrodes import electrode_places as electrode_places
from jaxssm.io._electrodes import scalp_positions as scalp_positions
from jaxssm.io._names import folder_names as folder_names
from jaxssm.io._names import loosely as loosely
from jaxssm.io._names import some as some
from jaxssm.io._names import spell_channels as spell_channels
from jaxssm.io._names import split_names as split_names
from jaxssm.io._saved import Saveable as Saveable
from jaxssm.io._saved import read_saved as read_saved
from jaxssm.io.export import check_format as check_format
from jaxssm.io.export import derivative_path as derivative_path
from jaxssm.io.export import describe_derivative as describe_derivative
from jaxssm.io.export import output_names as output_names
from jaxssm.io.export import write_derivative as write_derivative
from jaxssm.io.export import write_recording as write_recording
from jaxssm.io.recordings import agreed_rate as agreed_rate
from jaxssm.io.recordings import bids_root as bids_root
from jaxssm.io.recordings import boundaries as boundaries
from jaxssm.io.recordings import good_samples as good_samples
from jaxssm.io.recordings import is_bids_recording as is_bids_recording
from jaxssm.io.recordings import is_recording as is_recording
from jaxssm.io.recordings import origin_of as origin_of
from jaxssm.io.recordings import read_annotations as read_annotations
from jaxssm.io.recordings import read_recording
from jaxssm.io.recordings import seconds_in as seconds_in
from jaxssm.io.recordings import summary_of as summary_of
from jaxssm.io.tables import decimal_mark as decimal_mark
from jaxssm.io.tables import is_missing as is_missing
from jaxssm.io.tables import read_lines as read_lines
from jaxssm.io.tables import read_table as read_table
from jaxssm.io.tables import tidy as tidy
from jaxssm.io.tables import to_number as to_number
from jaxssm.io.tables import write_table as write_table

__all__ = ["read_recording"]
