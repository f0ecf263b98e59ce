"""The spindle report: the probability under the trace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxssm.numerics import runs
from jaxssm.report._figures import COLORS, new_figure, styled, thin
from jaxssm.report._page import Page

_CLOSE_UP = 15.0  # seconds
_MOST_CHANNELS = 4
_MOST_ROWS = 20
_FORMATS = {"onset": "{:.2f}", "duration": "{:.2f}", "probability": "{:.2f}", "frequency": "{:.1f}"}


@dataclass(frozen=True)
class SpindleFindings:
    """What the report shows."""

    trace: Float[np.ndarray, "channels samples"]
    sfreq: float
    names: Sequence[str]
    unit: str | None
    times: Float[np.ndarray, " windows"]
    probability: Float[np.ndarray, " windows"]
    searched: Bool[np.ndarray, " windows"]
    threshold: float | None
    events: pd.DataFrame
    marks: Float[np.ndarray, "marks 2"] | None

    @property
    def duration(self) -> float:
        return self.trace.shape[1] / self.sfreq

    def with_unit(self, text: str, form: str = "{} ({})") -> str:
        return form.format(text, self.unit) if self.unit else text

    @property
    def minutes_searched(self) -> float:
        return float(self.searched.mean()) * self.duration / 60


def spindle_page(
    name: str,
    found: SpindleFindings,
    method: str,
    facts: Mapping[str, str],
    diagnostics: Mapping[str, tuple[float, float]] | None,
    cautions: Sequence[str],
) -> Page:
    events, minutes = found.events, found.minutes_searched
    page = Page(f"Spindles in {name}", f"Channels: {', '.join(found.names)}")
    headline: dict[str, object] = {"Spindles": len(events), "Searched": f"{minutes:.1f} min"}
    if len(events):
        headline |= {
            "Density": f"{len(events) / minutes:.1f} a minute",
            "Median duration": f"{events['duration'].median():.2f} s",
            "Median frequency": f"{events['frequency'].median():.1f} Hz",
            "Median amplitude": found.with_unit(f"{events['amplitude'].median():.3g}", "{} {}"),
        }
    page.facts(headline | dict(facts))
    page.text(method)
    for caution in cautions:
        page.warning(caution)
    legend = "Detected spindles are orange, and what was not searched is grey."
    legend += "" if found.threshold is None else " The dashed line is the threshold."
    legend += "" if found.marks is None else " Green bars are the labels."
    page.section("The whole recording")
    page.figure(_stretch(found, 0, found.duration), legend)
    if len(events):
        _describe_events(page, found)
    if diagnostics is not None:
        page.section(
            "Convergence",
            "Chains that agree have an R-hat near 1. Each row gives the worst entry of a quantity "
            "that does not depend on how the hidden states are numbered.",
        )
        rows = [(name, f"{r_hat:.2f}", round(ess)) for name, (r_hat, ess) in diagnostics.items()]
        page.table(pd.DataFrame(rows, columns=["Quantity", "R-hat", "Effective sample size"]))
    return page


def _describe_events(page: Page, found: SpindleFindings) -> None:
    events = found.events
    ranked = events.sort_values("probability", ascending=False)
    page.section("Close up")
    examples = {0: "most probable", len(ranked) // 2: "median", len(ranked) - 1: "least probable"}
    for place, which in examples.items():
        onset = ranked["onset"].iloc[place]
        start = max(min(onset - _CLOSE_UP / 2, found.duration - _CLOSE_UP), 0)
        caption = f"The {which if len(ranked) > 1 else 'only'} spindle, at {onset:.1f} s."
        page.figure(_stretch(found, start, min(start + _CLOSE_UP, found.duration)), caption)
    shown = f"The first {_MOST_ROWS} follow. " if len(events) > _MOST_ROWS else ""
    page.section("Events", f"{shown}All are in spindles.csv.")
    page.figure(_histograms(found), "Amplitude is from peak to peak, within the spindle band.")
    table = events.head(_MOST_ROWS).copy()
    for column, form in _FORMATS.items():
        table[column] = table[column].map(form.format)
    headings = ["Onset (s)", "Duration (s)", "Probability", "Frequency (Hz)"]
    page.table(table.set_axis([*headings, found.with_unit("Amplitude"), "Channel"], axis=1))


@styled
def _stretch(found: SpindleFindings, start: float, end: float) -> Figure:
    shown = min(len(found.names), _MOST_CHANNELS)
    figure = new_figure(height=1.5 + 1.2 * shown)
    *upper, lower = figure.subplots(shown + 1, sharex=True)
    samples = np.arange(round(start * found.sfreq), round(end * found.sfreq))
    for axes, trace, name in zip(upper, found.trace, found.names, strict=False):
        axes.plot(*thin(samples / found.sfreq, trace[samples]), color="#333", linewidth=0.6)
        axes.set_ylabel(found.with_unit(name[:16], "{}\n({})"))
    inside = (found.times >= start) & (found.times <= end)
    lower.plot(*thin(found.times[inside], found.probability[inside]), color=COLORS["blue"])
    if found.threshold is not None:
        lower.axhline(found.threshold, color=COLORS["grey"], linestyle="--", linewidth=0.7)
    lower.set(xlim=(start, end), ylim=(0, 1.12), xlabel="Time (s)", ylabel="Probability")
    skipped = found.times[runs(~found.searched) - np.arange(2)]
    detected = found.events[["onset", "duration"]].to_numpy()
    for axes in (*upper, lower):
        _shade(axes, np.column_stack([skipped[:, 0], np.diff(skipped)]), COLORS["grey"], alpha=0.2)
    if end - start > 10 * _CLOSE_UP:  # Shading would hide the curves.
        _shade(lower, detected, COLORS["orange"], bottom=0.9, height=0.05)
    else:
        for axes in (*upper, lower):
            _shade(axes, detected, COLORS["orange"], alpha=0.3)
    if found.marks is not None:
        _shade(lower, found.marks, COLORS["green"], bottom=0.95, height=0.05)
    return figure


def _shade(
    axes: Axes,
    spans: Float[np.ndarray, "spans 2"],
    color: str,
    alpha: float = 1,
    bottom: float = 0,
    height: float = 1,
) -> None:
    transform = axes.get_xaxis_transform()
    style: dict[str, Any] = {
        "color": color,
        "alpha": alpha,
        "linewidth": 0.6 * (alpha == 1),
        "zorder": 0,
    }
    axes.broken_barh(list(map(tuple, spans)), (bottom, height), transform=transform, **style)


@styled
def _histograms(found: SpindleFindings) -> Figure:
    figure = new_figure(height=2.2)
    titles = {
        "duration": "Duration (s)",
        "frequency": "Frequency (Hz)",
        "amplitude": found.with_unit("Amplitude"),
    }
    for axes, (column, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        axes.hist(found.events[column], bins=12, color=COLORS["blue"], rwidth=0.9)
        axes.set_xlabel(title)
        axes.yaxis.get_major_locator().set_params(integer=True)
    figure.axes[0].set_ylabel("Spindles")
    return figure
