"""The parts of a page that one can explore."""

from collections.abc import Sequence
from typing import Any

from jaxssm.report._cards import Card
from jaxssm.report._packing import plotly_script
from jaxssm.report._page import Page

_SHOWN = 3  # cards of a kind, above its fold


def add_viewer(page: Page, recording: dict[str, Any]) -> None:
    page.template("viewer.html", pages=recording["labels"])


def add_cards(page: Page, groups: Sequence[tuple[str, str, str, list[Card]]]) -> None:
    """Each group has its kind, a heading, a line of text and its cards."""
    page.template("cards.html", groups=groups, shown=_SHOWN)


def add_bound(page: Page) -> None:
    page.template("bound.html")


def add_scripts(
    page: Page, recording: dict[str, Any] | None, sources: dict[str, Any], bound: list[float]
) -> None:
    """They draw what the other three have made room for."""
    content = {"recording": recording, "sources": sources, "bound": bound}
    page.template("scripts.html", content=content, plotly=plotly_script())
