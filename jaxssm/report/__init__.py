"""Figures and pages. Nothing here is public: results have plotting methods of their own."""

from jaxssm.report import _decomposition
from jaxssm.report._beats import BeatFindings as BeatFindings
from jaxssm.report._beats import beats_page as beats_page
from jaxssm.report._classification import Scorecard as Scorecard
from jaxssm.report._classification import add_contrasts as add_contrasts
from jaxssm.report._classification import classification_page as classification_page
from jaxssm.report._cohort import cohort_page as cohort_page
from jaxssm.report._dcm import Series as Series
from jaxssm.report._dcm import clusters_page as clusters_page
from jaxssm.report._dcm import fit_page as fit_page
from jaxssm.report._figures import COLORS as COLORS
from jaxssm.report._figures import new_figure as new_figure
from jaxssm.report._figures import styled as styled
from jaxssm.report._figures import thin as thin
from jaxssm.report._page import Page as Page
from jaxssm.report._scalp import draw_pattern as draw_pattern
from jaxssm.report._spindles import SpindleFindings as SpindleFindings
from jaxssm.report._spindles import spindle_page as spindle_page

decomposition_figures = _decomposition

__all__: list[str] = []
