"""Figures and pages. Nothing here is public: results have plotting methods of their own."""

from jaxssm.report import _decomposition
from jaxssm.report._decomposition import KIND_COLORS
from jaxssm.report._explorer import Card, add_cards, add_scripts, cards_content
from jaxssm.report._figures import COLORS, draw_pattern, new_figure, styled, thin
from jaxssm.report._page import Link, Page, tables_html
from jaxssm.report._viewer import viewer_content

decomposition_figures = _decomposition

__all__: list[str] = []
