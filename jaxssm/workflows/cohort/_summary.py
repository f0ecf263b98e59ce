"""The cohort's table and page, from the summaries in its folders."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from jaxssm.io import output_folder, write_table
from jaxssm.report import cohort_page
from jaxssm.workflows.decomposition import KINDS

SUMMARIES = ("report.html", "summary.csv")

_COUNTS = ["channels", "sources", *KINDS, "iterations"]
_COLUMNS = ["recording", "status", *_COUNTS, "seconds", "main_rhythm", "bound", "file", "reason"]


def write_summary(out: Path, files: dict[str, Path], failures: dict[str, str]) -> pd.DataFrame:
    rows, rhythms = [], {}
    for name, file in files.items():
        row: dict[str, Any] = {"recording": name, "file": str(file)}
        if name in failures:
            rows.append(row | {"status": "failed", "reason": failures[name]})
            continue
        summary = json.loads((out / name / "summary.json").read_text())
        sources = pd.DataFrame(summary["sources"], columns=["kind", "frequency", "evidence"])
        rhythms[name] = sources[sources.kind == "rhythm"].sort_values("evidence")
        row |= {key: summary[key] for key in ("status", "iterations", "bound")}
        row |= {kind: (sources.kind == kind).sum() for kind in KINDS}
        row["channels"], row["sources"] = len(summary["channels"]), len(sources)
        row["seconds"] = summary["settings"]["stop"] - summary["settings"]["start"]
        row["main_rhythm"] = rhythms[name].frequency.iloc[-1] if len(rhythms[name]) else None
        rows.append(row)
    types = dict.fromkeys(_COUNTS, "Int64") | {"main_rhythm": "float64"}
    table = pd.DataFrame(rows, columns=_COLUMNS).astype(types)
    with output_folder(out, overwrite=True) as folder:
        cohort_page(table, rhythms).write(folder / SUMMARIES[0])
        write_table(table, folder / SUMMARIES[1])
    return table
