# `lazy_loader` reads these imports at run time, as type checkers do.
from . import decomposition_figures
from ._colors import COLORS, KIND_COLORS
from ._explorer import Card, add_cards, add_scripts, cards_content
from ._figures import draw_pattern, new_figure, styled, thin
from ._page import Link, Page, tables_html
from ._repairs import average_content, map_content
from ._viewer import viewer_content

__all__ = [
    "COLORS",
    "KIND_COLORS",
    "Card",
    "Link",
    "Page",
    "add_cards",
    "add_scripts",
    "average_content",
    "cards_content",
    "decomposition_figures",
    "draw_pattern",
    "map_content",
    "new_figure",
    "styled",
    "tables_html",
    "thin",
    "viewer_content",
]
