"""Small operations on recordings, in NumPy."""

import numpy as np
from jaxtyping import Bool, Float, Int


def runs(flags: Bool[np.ndarray, " steps"]) -> Int[np.ndarray, "runs 2"]:
    """The first index of each run of True, and the index after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def bridge(
    row: Float[np.ndarray, " steps"], missing: Bool[np.ndarray, " steps"]
) -> Float[np.ndarray, " steps"]:
    """The row with straight lines across its missing samples, so that filters do not ring."""
    if not missing.any():
        return row.copy()
    if missing.all():
        return np.zeros_like(row)
    row = row.copy()
    row[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), row[~missing])
    return row


def round_up(size: int, least: int = 1, per_octave: int = 4) -> int:
    """The next of a few standard sizes, which are `least` or more apart."""
    step = max(least, (1 << int(size).bit_length()) // (2 * per_octave))
    return max(-(-int(size) // step), 1) * step
