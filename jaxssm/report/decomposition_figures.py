"""The figures of a decomposition."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, ScalarFormatter

from jaxssm.report import _figures
from jaxssm.report._colors import COLORS, KIND_COLORS
from jaxssm.report._spectra import median_spectra, spectra

_EXCERPT_SECONDS, _EXCERPT_CYCLES = 8, 80
_TRACES = 6


class SourceView(NamedTuple):
    label: str
    kind: str
    values: np.ndarray
    sd: float
    frequency: float
    pattern: np.ndarray


def _log_frequency(axes: Axes, frequencies: np.ndarray) -> None:
    axes.set_xscale("log")
    axes.set_xlim(frequencies[0], frequencies[-1])
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(NullLocator())


def _excerpt(used: np.ndarray, size: int) -> slice:
    """The samples nearest the middle that the fit saw most of."""
    size = int(np.clip(size, min(100, len(used)), len(used)))
    total = np.concatenate([[0], np.cumsum(used)])
    seen = total[size:] - total[:-size]
    best = np.flatnonzero(seen == seen.max())
    first = best[len(best) // 2]
    return slice(first, first + size)


@_figures.styled
def sources(
    views: Sequence[SourceView],
    sfreq: float,
    start: float,
    used: np.ndarray,
    names: Sequence[str],
    positions: np.ndarray | None,
) -> Figure:
    height = 0.2 + 1.3 * len(views)
    figure = _figures.new_figure(10, height)
    # Fixed margins: solving for them would take longer than all the drawing.
    figure.set_layout_engine(None)
    margins = {"left": 0.01, "right": 0.99, "top": 1 - 0.25 / height, "bottom": 0.5 / height}
    layout = margins | {"hspace": 0.75, "wspace": 0.26, "width_ratios": [5.6, 2.5, 1.2]}
    grid = figure.subplots(len(views), 3, squeeze=False, gridspec_kw=layout)
    times = start + np.arange(len(used)) / sfreq
    for (course, spectrum, pattern), view in zip(grid, views, strict=True):
        color = COLORS[KIND_COLORS.get(view.kind, "grey")]
        if view.kind not in ("rhythm", "broadband", "heart"):
            course.plot(*_figures.thin(times, view.values, 900), color=color, linewidth=0.6)
        else:
            cycles = _EXCERPT_CYCLES / view.frequency if view.kind == "rhythm" else np.inf
            part = _excerpt(used, round(min(_EXCERPT_SECONDS, cycles) * sfreq))
            low, high = (view.values[part] + side * 2 * view.sd for side in (-1, 1))
            course.fill_between(times[part], low, high, color=color, alpha=0.2, linewidth=0)
            course.plot(times[part], view.values[part], color=color, linewidth=0.7)
        course.set(title=view.label, yticks=[], xmargin=0)
        course.spines["left"].set_visible(False)

        frequencies, (decibels,) = spectra(view.values[None], sfreq)
        spectrum.plot(frequencies, decibels - decibels.max(), color=color)
        spectrum.set(ylim=(-62, 4), yticks=[-60, -30, 0], ylabel="dB")
        _log_frequency(spectrum, frequencies)
        if positions is not None:
            pattern.set_position(pattern.get_position().expanded(1, 1.5))
        _figures.draw_pattern(pattern, view.pattern, names, positions)
    grid[-1, 0].set_xlabel("Time (s)")
    grid[-1, 1].set_xlabel("Frequency (Hz)")
    return figure


@_figures.styled
def cleaning(
    before: np.ndarray, after: np.ndarray, sfreq: float, names: Sequence[str], bursts: bool
) -> Figure:
    """With `bursts`, the close-up is of the largest one that was removed."""
    shown = np.unique(np.linspace(0, len(names) - 1, _TRACES).round().astype(int))
    figure = _figures.new_figure(10, 3.6 + 0.5 * len(shown))
    axes = figure.subplot_mosaic("abc\nddd", height_ratios=[1 + 0.5 * len(shown), 2.4])
    times = np.arange(before.shape[1]) / sfreq
    wanted = np.isfinite(before[shown]).all(axis=0)
    if bursts:
        change, width = np.nan_to_num(before[shown] - after[shown]), round(sfreq / 10) + 1
        slow = [scipy.ndimage.uniform_filter1d(change, n) for n in (width, 10 * width)]
        wanted = np.arange(len(wanted)) == np.argmax(np.sum((slow[0] - slow[1]) ** 2, axis=0))
    close = _excerpt(wanted, round(3 * sfreq))
    old_traces, new_traces = (before, "#B4B9C2"), (after, COLORS["blue"])
    for key, part, title, layers in (
        ("a", slice(None), "The whole recording", [old_traces, new_traces]),
        ("b", close, "Close up, before", [old_traces]),
        ("c", close, "Close up, after, rescaled", [new_traces]),
    ):
        for place, n in enumerate(shown):
            if not np.isfinite(before[n, part]).any():
                continue
            rows = [samples[n, part] - np.nanmedian(samples[n, part]) for samples, _ in layers]
            size = 2.2 * np.nanpercentile(np.abs(rows[0]), 99.5) or 1
            for row, (_, color) in zip(rows, layers, strict=True):
                axes[key].plot(
                    *_figures.thin(times[part], row / size - place, 400), color=color, lw=0.6
                )
        limits = 0.3 - len(shown), 0.7
        axes[key].set(title=title, xlabel="Time (s)", xmargin=0, ylim=limits, yticks=[])
    axes["a"].set_yticks(-np.arange(len(shown)), [names[n][:20] for n in shown], parse_math=False)

    frequencies, old, new = median_spectra(before, after, sfreq)
    axes["d"].plot(frequencies, old, color=COLORS["grey"], label="before")
    axes["d"].plot(frequencies, new, color=COLORS["blue"], label="after")
    axes["d"].set(title="Spectrum, median over channels", xlabel="Frequency (Hz)", ylabel="dB")
    _log_frequency(axes["d"], frequencies)
    axes["d"].legend()
    return figure


@_figures.styled
def bound(trace: np.ndarray, changes: Sequence[int]) -> Figure:
    figure = _figures.new_figure(10, 2.6)
    whole, rest = figure.subplots(1, 2)
    iterations, gap = np.arange(1, len(trace) + 1), trace[-1] - trace
    whole.plot(iterations, trace)
    if len(changes):
        whole.plot(iterations[list(changes)], trace[list(changes)], ".", label="model changed")
        whole.legend(loc="lower right")
    whole.set(title="Bound", xlabel="Iteration", ylabel="nats")
    whole.yaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    rest.plot(iterations, gap)
    rest.set(title="Still to gain", xlabel="Iteration", ylabel="nats")
    rest.set(yscale="symlog", ylim=(0, None))
    return figure
