"""From what the user gave to screened samples, and back."""

from jaxssm.workflows.decomposition.prepare._channels import choose_channels, match_rows, rows_of
from jaxssm.workflows.decomposition.prepare._projection import (
    compensation_of,
    projected_out,
    span_of_columns,
)
from jaxssm.workflows.decomposition.prepare._recording import (
    Data,
    DataOrPath,
    Recording,
    as_data,
    channels_of,
    copy_of,
    count_epochs,
    extract,
    span_of,
    subtract,
    typical_sizes,
)
from jaxssm.workflows.decomposition.prepare._references import read_references
from jaxssm.workflows.decomposition.prepare._resampling import change_rate, ratio_of
from jaxssm.workflows.decomposition.prepare._screening import (
    Screening,
    resample_and_screen,
    screen,
    usable_channels,
)
from jaxssm.workflows.decomposition.prepare._sections import excerpts, sections
