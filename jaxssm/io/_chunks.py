"""Samples that arrive a few at a time."""

import numpy as np


def check_chunk(chunk: np.ndarray, channels: set[int]) -> None:
    """It must have one of these numbers of channels."""
    if chunk.dtype.kind in "iuf" and chunk.ndim == 2 and len(chunk) in channels:
        return
    remedy = "Give the channels of the fit, and the same ones each time."
    if chunk.ndim == 1:
        remedy = "For one sample pass sample[:, None], and for one channel samples[None]."
    elif chunk.ndim == 2 and len(chunk) not in channels and chunk.shape[1] in channels:
        remedy = "Time comes last: pass chunk.T."
    raise ValueError(
        f"chunk must be real numbers shaped ({' or '.join(map(str, sorted(channels)))} channels, "
        f"samples), got {chunk.dtype} of {chunk.shape}. {remedy}"
    )
