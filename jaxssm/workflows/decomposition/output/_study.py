"""A study at a glance, with its outliers first."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.report import COLORS, KIND_COLORS, Link, Page
from jaxssm.workflows.decomposition._power import CAUSES
from jaxssm.workflows.decomposition._quality import VERDICTS

# Each figure's heading and format, and the least excess over the median that is worth marking.
_FIGURES = {
    "bad": ("Bad channels", "{:.3g}", 2),
    "repaired": ("Time repaired", "{:.0%}", 0.05),
    "unrepaired": ("Not repaired", "{:.0%}", 0.02),
    "removed_muscle": ("Muscle", "{:.0%}", 0.1),
    "removed_alpha": ("Alpha removed", "{:.0%}", 0.15),
    "blinks_per_minute": ("Blinks a minute", "{:.0f}", 15),
}
_FAR = 5  # median deviations, which is 3.4 standard ones
_COLORS = KIND_COLORS | {"heart": "green", "electrode": "orange", "other": "blue"}


def study_page(rows: Sequence[Mapping[str, Any]], title: str) -> Page:
    """Each row has a recording's quality, its name as `recording`, and the path of its `report`."""
    page = Page(title, f"{len(rows)} recording{'s' * (len(rows) != 1)}")
    counted = [
        {**row, "bad": len(row["bad_channels"])} if "bad_channels" in row else row for row in rows
    ]
    table = pd.DataFrame(counted, columns=list(_FIGURES), dtype=float)
    # From 1 up, a figure is an outlier.
    excess, least = table - table.median(), [figure[2] for figure in _FIGURES.values()]
    excess = (excess / np.fmax(_FAR * excess.abs().median(), least)).fillna(0)
    worst = excess.max(axis=1)
    order = sorted(range(len(rows)), key=lambda n: (-VERDICTS.index(rows[n]["verdict"]), -worst[n]))
    rows, table, excess = [rows[n] for n in order], table.iloc[order], excess.iloc[order]
    page.template(
        "study.html",
        counts={each: sum(row["verdict"] == each for row in rows) for each in VERDICTS},
        headings=[figure[0] for figure in _FIGURES.values()],
        strips=[_strip(rows, table[name]) for name in _FIGURES if table[name].notna().any()],
        rows=list(map(_row, rows, table.to_numpy(), excess.to_numpy())),
        colors={kind: COLORS[_COLORS[kind]] for kind in CAUSES},
    )
    return page


def _row(row: Mapping[str, Any], values: np.ndarray, excess: np.ndarray) -> dict[str, Any]:
    forms = [figure[1] for figure in _FIGURES.values()]
    texts = ["" if np.isnan(x) else form.format(x) for form, x in zip(forms, values, strict=True)]
    shares = {kind: row.get(f"removed_{kind}") for kind in CAUSES}
    return {
        "name": row["recording"],
        "link": row.get("report") and Link(row["recording"], str(row["report"])),
        "verdict": row["verdict"],
        "reason": row.get("reason") or "",
        "bad": ", ".join(row.get("bad_channels", [])),
        "cells": list(zip(texts, excess >= 1, strict=True)),
        "shares": {kind: round(100 * share, 1) for kind, share in shares.items() if share},
    }


def _strip(rows: Sequence[Mapping[str, Any]], values: pd.Series) -> dict[str, Any]:
    """One figure of every recording, as dots along a line."""
    heading, form, least = _FIGURES[str(values.name)]
    most = max(values.max(), least)
    dots = [
        {
            "row": n,
            "verdict": row["verdict"],
            "text": f"{row['recording']}: {form.format(value)}",
            "place": round(100 * value / most, 1),
        }
        for n, (row, value) in enumerate(zip(rows, values, strict=True))
        if not np.isnan(value)
    ]
    middle, most = form.format(values.median()), form.format(most)
    return {"heading": heading, "median": middle, "most": most, "dots": dots[::-1]}
