"""What all figures share: a style, and ways to draw traces and patterns."""

import functools
import io
import re
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import matplotlib as mpl
import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from jaxssm.report._colors import COLORS

P = ParamSpec("P")

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=list(COLORS.values())),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 0.9,
}
_MOST_LABELS = 12


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Draw in the house style. Text in the returned figure is never parsed as mathematics."""

    @functools.wraps(draw)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with mpl.rc_context(_STYLE):
            figure = draw(*args, **kwargs)
        for text in figure.findobj(mpl.text.Text):
            # The labels of logarithmic axes are matplotlib's own mathematics.
            if text.get_text() and not text.get_text().startswith(r"$\mathdefault"):
                text.set_parse_math(False)
        return figure

    return wrapped


class _Shown(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only once pyplot has been used."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float = 10, height: float = 3) -> Figure:
    """A figure, in inches, that needs no display and that pyplot does not hold on to."""
    return _Shown(figsize=(width, height), layout="constrained")


def thin(
    times: np.ndarray, values: np.ndarray, points: int = 3000
) -> tuple[np.ndarray, np.ndarray]:
    """A trace that looks the same with fewer points: the least and greatest value of each bin."""
    if len(values) <= 2 * points:
        return times, values
    starts = np.linspace(0, len(values), points, endpoint=False).astype(int)
    extremes = [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    return np.repeat(times[starts], 2), np.column_stack(extremes).ravel()


def draw_pattern(
    axes: Axes, values: np.ndarray, names: Sequence[str], positions: np.ndarray | None
) -> None:
    """Draw one value for each channel, on a scale that is symmetric about zero."""
    if positions is not None:
        known = np.isfinite(positions).all(axis=1)
        limit = np.abs(values[known]).max() or 1
        style = {"sphere": 1.0, "vlim": (-limit, limit), "cmap": "RdBu_r", "contours": 0, "res": 48}
        mne.viz.plot_topomap(values[known], positions[known], axes=axes, show=False, **style)
        return
    places = np.arange(len(values))
    axes.bar(places, values, color=np.where(values < 0, COLORS["blue"], COLORS["red"]))
    labelled = places if len(values) <= _MOST_LABELS else [np.abs(values).argmax()]
    labels = [re.sub(r"^EXG Channel", "EXG", names[int(n)])[:12] for n in labelled]
    axes.set_xticks(labelled, labels, rotation=90 * (len(labels) > 1), size=7, parse_math=False)
    axes.axhline(0, color=COLORS["grey"], linewidth=0.6)
    axes.set_yticks([])
    axes.spines[["left", "bottom"]].set_visible(False)
