"""Figures and pages. Nothing here is public: results have plotting methods of their own."""

from jaxssm.report import _decomposition
from jaxssm.report._beats import BeatFindings as BeatFindings
from jaxssm.report._beats import beats_page as beats_page
from jaxssm.report._cards import Card as Card
from jaxssm.report._cards import cards_content as cards_content
from jaxssm.report._classification import Scorecard as Scorecard
from jaxssm.report._classification import add_contrasts as add_contrasts
from jaxssm.report._classification import classification_page as classification_page
from jaxssm.report._cohort import cohort_page as cohort_page
from jaxssm.report._dcm import Series as Series
from jaxssm.report._dcm import clusters_page as clusters_page
from jaxssm.report._dcm import fit_page as fit_page
from jaxssm.report._decomposition import KIND_COLORS as KIND_COLORS
from jaxssm.report._explorer import add_bound as add_bound
from jaxssm.report._explorer import add_cards as add_cards
from jaxssm.report._explorer import add_scripts as add_scripts
from jaxssm.report._explorer import add_viewer as add_viewer
from jaxssm.report._figures import COLORS as COLORS
from jaxssm.report._figures import new_figure as new_figure
from jaxssm.report._figures import styled as styled
from jaxssm.report._figures import thin as thin
from jaxssm.report._page import Page as Page
from jaxssm.report._page import tables_html as tables_html
from jaxssm.report._scalp import draw_pattern as draw_pattern
from jaxssm.report._spindles import SpindleFindings as SpindleFindings
from jaxssm.report._spindles import spindle_page as spindle_page
from jaxssm.report._viewer import viewer_content as viewer_content

decomposition_figures = _decomposition

__all__: list[str] = []
