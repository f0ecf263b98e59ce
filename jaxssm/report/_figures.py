"""What all figures share."""

import functools
import io
from collections.abc import Callable
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

P = ParamSpec("P")

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLORS = {
    "blue": "#0072B2",
    "orange": "#E69F00",
    "green": "#009E73",
    "red": "#D55E00",
    "purple": "#CC79A7",
    "sky": "#56B4E9",
    "grey": "#8A9099",
}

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
