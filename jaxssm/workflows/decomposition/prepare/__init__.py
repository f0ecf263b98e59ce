"""From what the user gave to screened samples, and back."""

from jaxssm.workflows.decomposition.prepare._background import could_be_white as could_be_white
from jaxssm.workflows.decomposition.prepare._background import welch as welch
from jaxssm.workflows.decomposition.prepare._background import whiten as whiten
from jaxssm.workflows.decomposition.prepare._background import whitening_filter as whitening_filter
from jaxssm.workflows.decomposition.prepare._channels import choose_channels as choose_channels
from jaxssm.workflows.decomposition.prepare._channels import match_rows as match_rows
from jaxssm.workflows.decomposition.prepare._channels import rows_of as rows_of
from jaxssm.workflows.decomposition.prepare._chapters import chapters as chapters
from jaxssm.workflows.decomposition.prepare._chapters import excerpts as excerpts
from jaxssm.workflows.decomposition.prepare._cross_spectra import CrossSpectra as CrossSpectra
from jaxssm.workflows.decomposition.prepare._cross_spectra import Windows as Windows
from jaxssm.workflows.decomposition.prepare._cross_spectra import cross_spectra as cross_spectra
from jaxssm.workflows.decomposition.prepare._cross_spectra import plan_windows as plan_windows
from jaxssm.workflows.decomposition.prepare._mains import AMONG_RHYTHMS as AMONG_RHYTHMS
from jaxssm.workflows.decomposition.prepare._mains import USUAL_SUPPLIES as USUAL_SUPPLIES
from jaxssm.workflows.decomposition.prepare._mains import seen_at as seen_at
from jaxssm.workflows.decomposition.prepare._mains import supplies_of as supplies_of
from jaxssm.workflows.decomposition.prepare._pieces import Frame as Frame
from jaxssm.workflows.decomposition.prepare._pieces import Pieces as Pieces
from jaxssm.workflows.decomposition.prepare._pieces import cut_pieces as cut_pieces
from jaxssm.workflows.decomposition.prepare._pieces import find_frame as find_frame
from jaxssm.workflows.decomposition.prepare._pieces import signal_basis as signal_basis
from jaxssm.workflows.decomposition.prepare._pieces import usable_channels as usable_channels
from jaxssm.workflows.decomposition.prepare._projection import compensation_of as compensation_of
from jaxssm.workflows.decomposition.prepare._projection import projected_out as projected_out
from jaxssm.workflows.decomposition.prepare._projection import span_of_columns as span_of_columns
from jaxssm.workflows.decomposition.prepare._recording import Data as Data
from jaxssm.workflows.decomposition.prepare._recording import Given as Given
from jaxssm.workflows.decomposition.prepare._recording import Recording as Recording
from jaxssm.workflows.decomposition.prepare._recording import as_data as as_data
from jaxssm.workflows.decomposition.prepare._recording import channels_of as channels_of
from jaxssm.workflows.decomposition.prepare._recording import copy_of as copy_of
from jaxssm.workflows.decomposition.prepare._recording import count_epochs as count_epochs
from jaxssm.workflows.decomposition.prepare._recording import extract as extract
from jaxssm.workflows.decomposition.prepare._recording import fingerprint as fingerprint
from jaxssm.workflows.decomposition.prepare._recording import span_of as span_of
from jaxssm.workflows.decomposition.prepare._recording import subtract as subtract
from jaxssm.workflows.decomposition.prepare._recording import typical_sizes as typical_sizes
from jaxssm.workflows.decomposition.prepare._references import read_references as read_references
from jaxssm.workflows.decomposition.prepare._resampling import change_rate as change_rate
from jaxssm.workflows.decomposition.prepare._resampling import ratio_of as ratio_of
from jaxssm.workflows.decomposition.prepare._screening import Screening as Screening
from jaxssm.workflows.decomposition.prepare._screening import (
    resample_and_screen as resample_and_screen,
)
from jaxssm.workflows.decomposition.prepare._screening import screen as screen
from jaxssm.workflows.decomposition.prepare._screening import stretches as stretches
from jaxssm.workflows.decomposition.prepare._timeline import TREND_SECONDS as TREND_SECONDS
from jaxssm.workflows.decomposition.prepare._timeline import Timeline as Timeline
from jaxssm.workflows.decomposition.prepare._timeline import lay_out as lay_out
from jaxssm.workflows.decomposition.prepare._timeline import trend as trend

__all__: list[str] = []
