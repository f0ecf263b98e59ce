"""A study at a glance."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxssm.report import Page


def study_page(rows: Sequence[Mapping[str, Any]], title: str) -> Page:
    """Each row has a recording's quality, its name as `recording`, and the path of its `report`."""
    page = Page(title)
    table = pd.DataFrame(rows)
    page.table(table)
    return page
