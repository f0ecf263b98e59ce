"""Arrays and scripts, made small enough for a page. `templates/common.js` reads them."""

import base64
import functools
import importlib.resources
import zlib
from typing import Any

import numpy as np


def pack(rows: np.ndarray, steps: np.ndarray | float) -> dict[str, Any]:
    """Each row in whole `steps`, as differences, which compress well. The code 0 is NaN."""
    known, steps = np.isfinite(rows), np.broadcast_to(steps, len(rows))
    levels = np.rint(np.where(known, rows, 0) / steps[:, None]).clip(-(2**29), 2**29).astype(int)
    levels = np.take_along_axis(
        levels, np.maximum.accumulate(known * np.arange(rows.shape[1]), axis=1), axis=1
    )
    changes = np.diff(levels, axis=1, prepend=0)
    codes = (known * np.where(changes < 0, -2 * changes, 2 * changes + 1)).astype("<u4", order="C")
    planes = codes.view(np.uint8).reshape(-1, 4).T.tobytes()
    return {"shape": rows.shape, "steps": steps.tolist(), "bytes": _deflated(planes, 1)}


def extremes(rows: np.ndarray, size: int) -> np.ndarray:
    """The least and then the greatest of each `size` samples, which draw as all of them would."""
    if size <= 2:
        return rows
    starts = np.arange(0, rows.shape[1], size)
    both = [pick.reduceat(rows, starts, axis=1) for pick in (np.fmin, np.fmax)]
    return np.stack(both, axis=-1).reshape(len(rows), 2 * len(starts))


@functools.cache
def plotly_script() -> str:
    script = importlib.resources.files("plotly") / "package_data" / "plotly.min.js"
    return _deflated(script.read_bytes(), 6)


def _deflated(content: bytes, level: int) -> str:
    return base64.b64encode(zlib.compress(content, level)).decode()
