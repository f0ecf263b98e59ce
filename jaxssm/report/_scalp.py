"""Patterns over channels: a scalp map where the electrodes are known, and bars otherwise."""

import re
from collections.abc import Sequence

import mne
import numpy as np
from matplotlib.axes import Axes

from jaxssm.report._figures import COLORS

_MOST_LABELS = 12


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
