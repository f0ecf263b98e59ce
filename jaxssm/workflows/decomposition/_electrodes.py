"""Channels that are bad throughout are estimated from the others, once those are clean."""

import numpy as np

from jaxssm.io import some
from jaxssm.numerics import warn
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition.prepare import Data, channels_of, samples_of, subtract

_AT_ONCE, _LEVEL_SAMPLES = 2**16, 4096


def repair_channels(found: FittedSources, data: Data, rows: list[int]) -> None:
    """In place. Each keeps its offset, and what is missing or marked bad stays as it is."""
    assert found._main and found._main._head
    head, scale = found._main._head, found._main._sensors.scale
    bad, names = np.flatnonzero(head.bad), found._usable_names
    if stuck := [names[n] for n in bad if not head.noise[n].any()]:
        warn(f"Too few good channels are left to repair {some(stuck)}. Leave them out.")
    if len(stuck) == len(bad):
        return
    samples, (present, _, marked) = samples_of(data), channels_of(data)
    ignored = np.isin(np.array(present)[rows], marked)[:, None]
    thinned = samples[..., :: samples.shape[-1] // _LEVEL_SAMPLES + 1][..., rows, :]
    level = np.ma.masked_invalid(thinned).mean(axis=-1, keepdims=True).filled(0)
    noise = scale[:, None] * head.noise / scale
    for first in range(0, samples.shape[-1], _AT_ONCE):
        span = slice(first, first + _AT_ONCE)
        block = samples[..., span][..., rows, :] - level
        absent = ignored | ~np.isfinite(block)
        subtract(data, rows, noise, span, np.where(absent, 0, block), absent)
