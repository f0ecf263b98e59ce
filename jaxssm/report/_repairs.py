"""What a cleaning did: to the mean blink and heartbeat, and in each channel at each time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxssm.report._explorer import pack

_FEWEST_EVENTS, _MOST_EVENTS, _SHOWN = 3, 300, 6
_POINTS = 200  # across an average
_A_BIN = 64  # samples that stand for one bin of the map


def average_content(
    before: np.ndarray,
    after: np.ndarray,
    sfreq: float,
    events: np.ndarray,
    reach: float,
    names: Sequence[str],
    unit: tuple[str, float],
) -> dict[str, Any] | None:
    """The mean within `reach` of the events, in the channels where it is largest; or else None."""
    half = round(reach * sfreq)
    lags = np.arange(-half, half + 1, 2 * half // _POINTS + 1)
    at = np.rint(events * sfreq).astype(int)
    at = at[(at >= half) & (at < before.shape[1] - half)]
    if len(at) < _FEWEST_EVENTS or len(lags) < 3:
        return None
    at = at[:: len(at) // _MOST_EVENTS + 1]
    old, new = (_mean(rows[:, at[:, None] + lags]) * unit[1] for rows in (before, after))
    shown = np.argsort(-np.abs(old).max(axis=1))[:_SHOWN]
    return {
        "times": (lags / sfreq).round(4).tolist(),
        "rows": pack(np.vstack([old[shown], new[shown]]), np.abs(old).max() / 1000 or 1),
        "unit": unit[0],
        "text": f"Mean of {len(at)}, at {', '.join(names[n] for n in shown)}.",
    }


def _mean(pieces: np.ndarray) -> np.ndarray:
    """Over the events that have no gap, less the line from one end to the other."""
    whole = np.isfinite(pieces).all(axis=2, keepdims=True)
    mean = pieces.sum(axis=1, where=whole) / np.maximum(whole.sum(axis=1), 1)
    edge = mean.shape[1] // 8 + 1
    return mean - np.linspace(mean[:, :edge].mean(1), mean[:, -edge:].mean(1), mean.shape[1]).T


def map_content(
    repaired: np.ndarray,
    unrepaired: np.ndarray,
    traces: tuple[np.ndarray, np.ndarray] | None,
    rows: np.ndarray,
) -> dict[str, Any]:
    """The first two are shares of each bin. `traces`, before and after, are those of `rows`."""
    bins, removed = len(unrepaired), np.zeros(repaired.shape)
    if traces:
        at = np.linspace(0, traces[0].shape[1] - 1, bins * _A_BIN).astype(int)
        old, new = (each[:, at].reshape(len(each), bins, _A_BIN) for each in traces)
        gone, kept = (np.nan_to_num(each.std(axis=2)) for each in (old - new, new))
        # What goes all the time, such as hum, would hide what comes and goes.
        gone = np.sqrt(gone**2 - np.quantile(gone, 0.25, axis=1, keepdims=True).clip(0, gone) ** 2)
        removed[rows] = gone / (gone + np.median(kept, axis=1, keepdims=True) + 1e-300)
    layers = {"removed": removed, "repaired": repaired, "unrepaired": unrepaired[None]}
    return {name: pack(values, 0.04) for name, values in layers.items()}
