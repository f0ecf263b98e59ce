"""One run of `jaxssm beats`: a file in, and a folder with tables and a report out."""

from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxssm.io import output_folder, write_table
from jaxssm.report import COLORS, Page, new_figure, styled, thin
from jaxssm.workflows.beats._detect import CHAINS, DRAWS, find_beats
from jaxssm.workflows.beats._result import BCGComponents, Beats
from jaxssm.workflows.beats._separate import separate
from jaxssm.workflows.beats._signal import Signal, as_signal

_TABLES = "beats.csv", "flags.csv", "rhythm.csv", "components.csv"
OUTPUTS = *_TABLES, "model.safetensors", "report.html"
_CLOSE_UP = 12.0  # seconds
_MOST_ROWS = 20
_MIXED = 1.1  # the greatest R-hat of chains that agree
_DENSITY_RATE = 250.0  # Hz


def run(
    raw: mne.io.BaseRaw,
    title: str,
    folder: Path,
    channel: str | None,
    sample: bool,
    seed: int,
    overwrite: bool,
    progress: Callable[[str], None],
) -> str:
    """Write `OUTPUTS`, and return a line that sums them up."""
    signal = as_signal(raw, None, channel)
    found = find_beats(signal, (CHAINS, DRAWS) if sample else None, seed, progress)
    progress("Separating breathing from the heartbeat")
    parts = separate(signal)
    progress("Writing the results")
    rhythm, times = found.rhythm(), np.arange(len(signal.values)) / signal.sfreq
    components = {"time": times, "respiratory": parts.respiratory, "cardiac": parts.cardiac}
    tables = found.table, found.flags, rhythm.reset_index(), pd.DataFrame(components)
    with output_folder(folder, overwrite) as scratch:
        for name, table in zip(_TABLES, tables, strict=True):
            write_table(table, scratch / name)
        found.save(scratch / "model.safetensors")
        beats_page(title, signal, found, parts, rhythm).write(scratch / "report.html")
    rate = f", {rhythm.loc['heart rate', 'estimate']:.1f} a minute" if len(rhythm) else ""
    flagged = f"{found.flags['duration'].sum():.0f} of {signal.duration:.0f} s flagged"
    return f"{title}: {len(found.table)} beats{rate}; {flagged}."


def beats_page(
    name: str, signal: Signal, found: Beats, parts: BCGComponents, rhythm: pd.DataFrame
) -> Page:
    page = Page(f"Heartbeats in {name}", f"Channel {signal.name}, {found.duration:.0f} s")
    facts: dict[str, object] = {"Beats": len(found.table)}
    for measure, row in rhythm.iterrows():
        label = "Heart rate" if measure == "heart rate" else str(measure)
        facts[label] = f"{row['estimate']:.1f} {row['unit'].removeprefix('beats ')}"
    page.facts(facts | {"Flagged": f"{found.flags['duration'].sum() / found.duration:.1%}"})
    if found.table.empty:
        page.warning("No heartbeat was found. Check the channel and the sampling rate.")
    page.section("The whole recording")
    limits = "" if found.draws is None else " with 90% credible limits"
    caption = f"The signal, and its beat intervals{limits}. Orange is flagged."
    page.figure(_overview(signal, found), caption)
    page.section("Breathing and heartbeat")
    page.figure(
        _close_up(signal, found, parts),
        "A stretch in the file's unit. Each beat is marked near its waveform's largest deflection.",
    )
    if found.draws is not None and len(rhythm):
        _add_uncertainty(page, found.table, rhythm)
    if len(found.flags):
        page.section("Flagged spans", "The longest, in seconds. No beat is reported in them.")
        page.table(found.flags.nlargest(_MOST_ROWS, "duration").sort_index())
    return page


def _add_uncertainty(page: Page, beats: pd.DataFrame, rhythm: pd.DataFrame) -> None:
    known = beats.dropna()
    unmixed = (known["r_hat"] > _MIXED).mean()
    page.section(
        "Uncertainty",
        "Low and high are 90% credible limits. They cover what an ECG would give for these "
        "beats, and not how the heart varies from one recording to the next.",
    )
    numbers = rhythm[["estimate", "low", "high"]].map("{:.2f}".format)
    page.table(numbers.assign(unit=rhythm["unit"]).reset_index())
    page.facts(
        {
            "Median deviation of an interval": f"{1000 * known['interval_sd'].median():.1f} ms",
            "Median effective draws": f"{known['effective_draws'].median():.0f}",
            f"Intervals with R-hat over {_MIXED}": f"{unmixed:.1%}",
        }
    )
    if unmixed > 0.1:
        page.warning("The chains disagree on many intervals. Treat their limits as too narrow.")


def _shade(axes: Axes, flags: pd.DataFrame) -> None:
    spans = list(zip(flags["onset"], flags["duration"], strict=True))
    place = axes.get_xaxis_transform()
    axes.broken_barh(spans, (0, 1), transform=place, color=COLORS["orange"], alpha=0.3)


@styled
def _overview(signal: Signal, found: Beats) -> Figure:
    figure = new_figure(height=4.2)
    top, bottom = figure.subplots(2, sharex=True)
    values, beats = signal.values, found.table
    scale, unit = (60, "min") if found.duration > 600 else (1, "s")
    top.plot(*thin(np.arange(len(values)) / signal.sfreq / scale, values), color="black", lw=0.4)
    times = beats["time"] / scale
    if found.draws is not None:
        low, high = 1000 * beats["interval_low"], 1000 * beats["interval_high"]
        bottom.vlines(times, low, high, color=COLORS["sky"])
    bottom.plot(times, 1000 * beats["interval"], ".", color=COLORS["blue"], markersize=3)
    for axes in (top, bottom):
        _shade(axes, found.flags[["onset", "duration"]] / scale)
    top.set(ylabel="Signal")
    bottom.set(ylabel="Interval (ms)", xlabel=f"Time ({unit})", xlim=(0, found.duration / scale))
    return figure


@styled
def _close_up(signal: Signal, found: Beats, parts: BCGComponents) -> Figure:
    beats = found.times
    middle = beats[len(beats) // 2] if len(beats) else 0
    start = max(min(middle - _CLOSE_UP / 2, found.duration - _CLOSE_UP), 0)
    stop = min(start + _CLOSE_UP, found.duration)
    rows = [
        ("Signal", signal.values, signal.sfreq, "black"),
        ("Respiratory", parts.respiratory, parts.sfreq, COLORS["green"]),
        ("Cardiac", parts.cardiac, parts.sfreq, COLORS["blue"]),
    ]
    if found.draws is not None:
        density = found.density(_DENSITY_RATE)
        rows.append(("Beat density (1/s)", density, _DENSITY_RATE, COLORS["red"]))
    figure = new_figure(height=1.4 * len(rows))
    panels = figure.subplots(len(rows), sharex=True)
    for axes, (name, trace, rate, color) in zip(panels, rows, strict=True):
        shown = np.arange(int(start * rate), min(int(stop * rate), len(trace)))
        axes.plot(shown / rate, trace[shown], color=color)
        axes.set(ylabel=name, xlim=(start, stop))
        _shade(axes, found.flags)
    for beat in beats[(beats > start) & (beats < stop)]:
        panels[2].axvline(beat, color=COLORS["red"], lw=0.6, zorder=0)
    panels[-1].set(xlabel="Time (s)")
    figure.align_ylabels()
    return figure
