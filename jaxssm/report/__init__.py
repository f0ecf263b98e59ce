"""Figures and pages. Nothing here is public: results have plotting methods of their own."""

from jaxssm.report import _decomposition
from jaxssm.report._cohort import cohort_page as cohort_page
from jaxssm.report._figures import COLORS as COLORS
from jaxssm.report._figures import new_figure as new_figure
from jaxssm.report._figures import styled as styled
from jaxssm.report._figures import thin as thin
from jaxssm.report._page import Page as Page
from jaxssm.report._scalp import draw_pattern as draw_pattern
from jaxssm.report._scalp import scalp_positions as scalp_positions

decomposition_figures = _decomposition

__all__: list[str] = []
