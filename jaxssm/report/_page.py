"""One self-contained HTML page. All text is escaped."""

import base64
import dataclasses
import importlib.metadata
import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import jinja2
import pandas as pd
from markupsafe import Markup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTEBOOK_ROWS = 12
_LOADER = jinja2.PackageLoader("jaxssm.report")
_TEMPLATES = jinja2.Environment(loader=_LOADER, autoescape=True, trim_blocks=True)


@dataclasses.dataclass(frozen=True)
class Link:
    """A table's cell that opens a file, by its path from the page."""

    text: str
    path: str

    @property
    def href(self) -> str:
        return "./" + quote(self.path, errors="surrogateescape")


class Page:
    """A report, built from top to bottom."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._subtitle = title, subtitle
        self._blocks: list[tuple[str, Any]] = []

    def section(self, heading: str, text: str = "") -> None:
        self._blocks.append(("heading", heading))
        if text:
            self.text(text)

    def text(self, text: str) -> None:
        self._blocks.append(("text", text))

    def warning(self, text: str) -> None:
        self._blocks.append(("warning", text))

    def facts(self, facts: Mapping[str, object]) -> None:
        """A row of headline figures, by label."""
        self._blocks.append(("facts", dict(facts)))

    def table(self, table: pd.DataFrame) -> None:
        """A table without its index. Numbers get three significant digits, or all whole ones."""
        rows = [[_cell(value) for value in row] for row in table.itertuples(index=False)]
        self._blocks.append(("table", (list(table.columns), rows)))

    def figure(self, figure: "Figure", caption: str) -> None:
        image = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(image, format="png", dpi=110)
        self._blocks.append(("figure", (base64.b64encode(image.getvalue()).decode(), caption)))

    def fold(self, heading: str) -> "Page":
        """A part that is closed at first, to be built like a page."""
        inner = Page(heading)
        self._blocks.append(("fold", (heading, inner._blocks)))
        return inner

    def template(self, name: str, **values: object) -> None:
        self._blocks.append(("markup", Markup(_TEMPLATES.get_template(name).render(**values))))

    def fragment(self) -> str:
        """For a notebook, which brings its own style."""
        title = "text", Markup("<b>{}</b> {}").format(self._title, self._subtitle)
        return _TEMPLATES.get_template("blocks.html").render(blocks=[title, *self._blocks])

    def write(self, path: Path) -> None:
        parts = {"title": self._title, "subtitle": self._subtitle, "blocks": self._blocks}
        version = importlib.metadata.version("jaxssm")
        html = _TEMPLATES.get_template("page.html").render(parts, version=version)
        path.write_text(html, encoding="utf-8", errors="replace")


def tables_html(result: object, *tables: pd.DataFrame) -> str:
    """How a result shows itself in a notebook: its summary, and the first rows of its tables."""
    page = Page(repr(result).strip("<>"))
    for table in (each for each in tables if len(each)):
        page.table(table.head(_NOTEBOOK_ROWS))
        if len(table) > _NOTEBOOK_ROWS:
            page.text(f"And {len(table) - _NOTEBOOK_ROWS} more rows.")
    return page.fragment()


def _cell(value: object) -> str | Link:
    if isinstance(value, Link):
        return value
    if not isinstance(value, float):
        return str(value)
    return "" if pd.isna(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
