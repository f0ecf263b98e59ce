"""Channels that watch the eyes, the heart or the head's motion. They help, and are never needed."""

import re
from collections.abc import Iterable

import numpy as np

from jaxssm.numerics import bridge
from jaxssm.workflows.decomposition.prepare._recording import Data, channels_of, extract
from jaxssm.workflows.decomposition.prepare._resampling import resample

_NAMES = {"eog": r"eog|^[lr]oc\b", "ecg": r"e[ck]g", "motion": r"(^|[^a-z])(acc|gyro|motion)"}


def read_references(
    data: Data, sfreq: float, rate: float, span: slice, kinds: Iterable[str] = tuple(_NAMES)
) -> dict[str, np.ndarray]:
    """Those that the data have, by type or by name, as (channels, times) at `rate`."""
    names, types, bads = channels_of(data)
    found = {}
    for kind in kinds:
        good = [(n, name.lower()) for n, name in enumerate(names) if name not in bads]
        rows = [n for n, name in good if types[n] == kind or re.search(_NAMES[kind], name)]
        if not rows:
            continue
        samples = resample(extract(data, sfreq, rows, span), rate).samples
        whole = [bridge(row, ~np.isfinite(row)) for row in samples]
        if alive := [row - np.median(row) for row in whole if np.ptp(row) > 0]:
            found[kind] = np.array(alive)
    return found
