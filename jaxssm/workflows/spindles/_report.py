"""The spindle report: the probability under the trace."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxssm.numerics import runs
from jaxssm.report import COLORS, Page, new_figure, styled, thin
from jaxssm.workflows.spindles.features import Prepared

_CLOSE_UP = 15.0  # seconds
_MOST_CHANNELS = 4
_MOST_ROWS = 20
_FORMATS = {"onset": "{:.2f}", "duration": "{:.2f}", "probability": "{:.2f}", "frequency": "{:.1f}"}
_VOLTAGES = {"eeg", "eog", "ecg", "emg", "seeg", "ecog", "dbs"}
_LARGEST_VOLTS = 0.01


class Findings:
    """What was found in a Raw, in µV if it holds voltages."""

    def __init__(
        self, prepared: Prepared, events: pd.DataFrame, chance: np.ndarray, threshold: float | None
    ) -> None:
        raw, names, windows = prepared.recording.raw, prepared.recording.names, prepared.windows
        assert raw is not None and names is not None
        kinds = set(raw.get_channel_types([raw.ch_names.index(name) for name in names]))
        # A file that states no unit is read as if in volts, which makes it absurdly large.
        volts = kinds <= _VOLTAGES and np.median(np.abs(windows.trace)) < _LARGEST_VOLTS
        self.scale, self.unit = 1e6 if volts else 1, "µV" if volts else None
        self.events = events.assign(amplitude=events["amplitude"] * self.scale)
        self.names, self.windows, self.marks = names, windows, prepared.marks
        self.chance, self.threshold = chance, threshold
        self.duration = windows.trace.shape[1] / windows.sfreq
        self.minutes_searched = float(windows.usable.mean()) * self.duration / 60

    def with_unit(self, text: str, form: str = "{} ({})") -> str:
        return form.format(text, self.unit) if self.unit else text


def spindle_page(
    name: str,
    found: Findings,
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


def _describe_events(page: Page, found: Findings) -> None:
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
def _stretch(found: Findings, start: float, end: float) -> Figure:
    shown = min(len(found.names), _MOST_CHANNELS)
    figure = new_figure(height=1.5 + 1.2 * shown)
    *upper, lower = figure.subplots(shown + 1, sharex=True)
    windows, sfreq, times = found.windows, found.windows.sfreq, found.windows.times
    samples = np.arange(round(start * sfreq), round(end * sfreq))
    for axes, trace, name in zip(upper, windows.trace, found.names, strict=False):
        axes.plot(*thin(samples / sfreq, found.scale * trace[samples]), color="#333", lw=0.6)
        axes.set_ylabel(found.with_unit(name[:16], "{}\n({})"))
    inside = (times >= start) & (times <= end)
    lower.plot(*thin(times[inside], found.chance[inside]), color=COLORS["blue"])
    if found.threshold is not None:
        lower.axhline(found.threshold, color=COLORS["grey"], linestyle="--", linewidth=0.7)
    lower.set(xlim=(start, end), ylim=(0, 1.12), xlabel="Time (s)", ylabel="Probability")
    skipped = times[runs(~windows.usable) - np.arange(2)]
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
    bars, place = list(map(tuple, spans)), axes.get_xaxis_transform()
    style: dict[str, Any] = {"color": color, "alpha": alpha, "linewidth": 0.6 * (alpha == 1)}
    axes.broken_barh(bars, (bottom, height), transform=place, zorder=0, **style)


@styled
def _histograms(found: Findings) -> Figure:
    figure = new_figure(height=2.2)
    titles = "Duration (s)", "Frequency (Hz)", found.with_unit("Amplitude")
    columns = "duration", "frequency", "amplitude"
    for axes, column, title in zip(figure.subplots(1, 3), columns, titles, strict=True):
        axes.hist(found.events[column], bins=12, color=COLORS["blue"], rwidth=0.9)
        axes.set_xlabel(title)
        axes.yaxis.get_major_locator().set_params(integer=True)
    figure.axes[0].set_ylabel("Spindles")
    return figure
