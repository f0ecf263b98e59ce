"""Readers, writers and saved results.

Only `read_recording` is public. The other names serve the rest of jaxssm and may change.
"""

from jaxssm.io._atomic import (
    check_distinct,
    check_readable,
    check_writable,
    move_over,
    output_file,
    output_folder,
    scratch_folder,
    write_json,
)
from jaxssm.io._checks import check_chunk, require
from jaxssm.io._computing import computing
from jaxssm.io._electrodes import bipolar_places, electrode_places, scalp_positions
from jaxssm.io._names import folder_names, loosely, some, spell_channels, split_names
from jaxssm.io._programs import in_stages
from jaxssm.io._saved import Saveable, read_saved
from jaxssm.io.export import (
    check_format,
    derivative_path,
    describe_derivative,
    list_in_derivative,
    output_names,
    write_derivative,
    write_own_files,
    write_recording,
)
from jaxssm.io.recordings import (
    agreed_rate,
    bids_root,
    boundaries,
    good_samples,
    is_bids_accessory,
    is_bids_recording,
    is_recording,
    origin_of,
    parts_of,
    read_annotations,
    read_for,
    read_recording,
    seconds_in,
    summary_of,
)
from jaxssm.io.tables import (
    decimal_mark,
    is_missing,
    read_lines,
    read_table,
    tidy,
    to_number,
    write_table,
)

__all__ = ["read_recording"]
