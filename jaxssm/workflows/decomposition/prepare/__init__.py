"""From what the user gave to screened samples, and back."""

from jaxssm.workflows.decomposition.prepare._background import (
    could_be_white,
    welch,
    whiten,
    whitening_filter,
)
from jaxssm.workflows.decomposition.prepare._channels import choose_channels, match_rows, rows_of
from jaxssm.workflows.decomposition.prepare._chapters import chapters, excerpts
from jaxssm.workflows.decomposition.prepare._cross_spectra import (
    CrossSpectra,
    Windows,
    cross_spectra,
    plan_windows,
)
from jaxssm.workflows.decomposition.prepare._mains import USUAL_SUPPLIES, seen_at, supplies_of
from jaxssm.workflows.decomposition.prepare._pieces import (
    Frame,
    Pieces,
    cut_pieces,
    find_frame,
    signal_basis,
    usable_channels,
)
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
    fingerprint,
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
    stretches,
)
from jaxssm.workflows.decomposition.prepare._timeline import TREND_SECONDS, Timeline, lay_out, trend
