"""From an MNE Raw to a file that holds the same."""

from jaxssm.io.export._derivative import derivative_path as derivative_path
from jaxssm.io.export._derivative import describe_derivative as describe_derivative
from jaxssm.io.export._derivative import write_derivative as write_derivative
from jaxssm.io.export._write import check_format as check_format
from jaxssm.io.export._write import output_names as output_names
from jaxssm.io.export._write import write_recording as write_recording

__all__: list[str] = []
