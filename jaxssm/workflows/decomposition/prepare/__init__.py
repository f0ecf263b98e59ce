"""From what the user gave to screened samples, and back."""

from jaxssm.workflows.decomposition.prepare._channels import (
    choose_channels,
    compensation_of,
    match_rows,
    projected_out,
    read_references,
    reference_rows,
    rows_of,
    span_of_columns,
)
from jaxssm.workflows.decomposition.prepare._recording import (
    Data,
    DataOrPath,
    Recording,
    as_data,
    channels_of,
    check_stretches,
    copy_of,
    count_epochs,
    extract,
    rebaseline,
    samples_of,
    span_of,
    subtract,
    typical_sizes,
)
from jaxssm.workflows.decomposition.prepare._resampling import change_rate, ratio_of
from jaxssm.workflows.decomposition.prepare._screening import (
    Screening,
    resample_and_screen,
    screen,
    usable_channels,
)
from jaxssm.workflows.decomposition.prepare._sections import LONG_SECONDS, excerpts, sections
