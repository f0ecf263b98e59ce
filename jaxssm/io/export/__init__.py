"""From an MNE Raw to a file that holds the same."""

from jaxssm.io.export._derivative import (
    derivative_path,
    describe_derivative,
    list_in_derivative,
    write_derivative,
    write_own_files,
)
from jaxssm.io.export._write import check_format, output_names, write_recording

__all__: list[str] = []
