"""The cohort's table and page, from the summaries in its folders."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxssm.io import output_folder, write_table
from jaxssm.report import COLORS, Link, Page, new_figure, styled
from jaxssm.workflows.decomposition import KINDS, SUMMARY

SUMMARIES = ("report.html", "summary.csv")

_COUNTS = ["channels", "sources", *KINDS, "iterations"]
_COLUMNS = ["recording", "status", *_COUNTS, "seconds", "main_rhythm", "bound", "file", "reason"]
_COLUMNS += SUMMARY
_LEADING = ["recording", *(x for x in SUMMARY if "alpha_peak" in x or "power" in x), "exponent"]
_MOST_ROWS = 80


def write_summary(out: Path, files: dict[str, Path], failures: dict[str, str]) -> pd.DataFrame:
    rows, rhythms = [], {}
    for name, file in files.items():
        row: dict[str, Any] = {"recording": name, "file": str(file)}
        if name in failures:
            rows.append(row | {"status": "failed", "reason": failures[name]})
            continue
        summary = json.loads((out / name / "summary.json").read_text())
        sources = pd.DataFrame(summary["sources"], columns=["kind", "frequency", "evidence"])
        rhythms[name] = sources[sources.kind == "rhythm"][::-1]
        row |= summary.get("summary", {})
        row |= {key: summary[key] for key in ("status", "iterations", "bound")}
        row |= {kind: (sources.kind == kind).sum() for kind in KINDS}
        row["electrode"] = len(summary.get("bad_channels", []))
        row["channels"], row["sources"] = len(summary["channels"]), len(sources)
        row["seconds"] = summary["settings"]["stop"] - summary["settings"]["start"]
        row["main_rhythm"] = rhythms[name].frequency.iloc[-1] if len(rhythms[name]) else None
        rows.append(row)
    types = dict.fromkeys(_COUNTS, "Int64") | dict.fromkeys(["main_rhythm", *SUMMARY], "float64")
    table = pd.DataFrame(rows, columns=_COLUMNS).astype(types)
    with output_folder(out, overwrite=True) as folder:
        _page(table, rhythms).write(folder / SUMMARIES[0])
        write_table(table, folder / SUMMARIES[1])
    return table


def _page(table: pd.DataFrame, rhythms: dict[str, pd.DataFrame]) -> Page:
    """`rhythms` has the frequency and evidence of each recording's, the most prominent last."""
    failed = table.status == "failed"
    done = table[~failed].drop(columns=["file", "reason", "bound"])
    page = Page("Cohort", "Each recording was decomposed on its own.")
    facts = {"Recordings": len(table), "Converged": (table.status == "converged").sum()}
    facts["Failed"] = failed.sum()
    if done.alpha_peak.notna().any():
        facts["Median alpha peak"] = f"{done.alpha_peak.median():.1f} Hz"
    page.facts(facts)
    if failed.any():
        page.section("Failed", "Mend these, and run the same command again. It does only them.")
        page.table(table.loc[failed, ["recording", "reason"]])
    if done.main_rhythm.notna().any():
        page.section("Rhythms")
        if (leading := done[_LEADING].dropna(axis=1, how="all")).shape[1] > 1:
            page.text("Peaks are in Hz, with 90% limits, and powers in dB above the background.")
            page.table(leading.round(2).rename(columns=lambda name: name.replace("_", " ")))
        page.figure(_rhythms(rhythms), "The main rhythm is the first in a recording's table.")
    if len(done):
        page.section("Recordings", "Each name opens that recording's report.")
        links = [Link(name, f"{name}/report.html") for name in done.recording]
        done = done.drop(columns=list(SUMMARY))
        done = done.assign(recording=pd.Series(links, done.index, object))
        page.table(done.rename(columns={"main_rhythm": "main rhythm (Hz)"}))
    return page


@styled
def _rhythms(rhythms: dict[str, pd.DataFrame]) -> Figure:
    each = [rows.frequency.to_numpy(float) for rows in rhythms.values()]
    main, others = (np.concatenate([f[part] for f in each]) for part in (np.s_[-1:], np.s_[:-1]))
    colors, edges = [COLORS["blue"], COLORS["sky"]], np.arange(0, max(*main, *others, 20) + 2, 0.5)
    rows = len(each) if len(each) <= _MOST_ROWS else 0
    heights = [1.6, 0.4 + 0.18 * rows] if rows else [2.5]
    figure = new_figure(10, sum(heights) + 0.5)
    axes = figure.subplots(len(heights), squeeze=False, sharex=True, height_ratios=heights)[:, 0]
    axes[0].hist([main, others], edges, stacked=True, color=colors, label=["main", "other"])
    axes[0].set(ylabel="rhythms")
    axes[0].yaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes[0].legend()
    if rows:
        for row, found in enumerate(each):
            axes[1].plot(found[:-1], np.full(len(found[:-1]), row), "o", ms=4, color=colors[1])
            axes[1].plot(found[-1:], np.full(len(found[-1:]), row), "o", ms=6, color=colors[0])
        axes[1].set_yticks(range(rows), [name[-30:] for name in rhythms])
        axes[1].set_ylim(rows - 0.4, -0.6)
        axes[1].grid(axis="y", alpha=0.3)
    axes[-1].set_xlabel("peak frequency (Hz)")
    return figure
