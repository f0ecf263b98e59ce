"""The stretches that the hidden chain may take for spindles, and what a scorer sees of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, special

from jaxssm.workflows.spindles._events import Events, lasting_runs, to_events
from jaxssm.workflows.spindles._settings import SHORTEST, STRONG
from jaxssm.workflows.spindles.features import Measures, Windows, measure

# Each is a log ratio that favours a spindle, and is zero for a burst that just meets the seed rule.
EVIDENCE = ("power", "share", "length", "quiet trace", "quiet other bands", "chain")

_POWER, _SHARE = 3, 0.4  # A burst's length is its time above these, of the median and broad band.
_EDGE = 0.7  # of the chain's peak in a burst
_AROUND = 2, 6  # seconds, over which the trace's loudness and the other bands' are taken


class Bursts(NamedTuple):
    spans: Int[np.ndarray, "bursts 2"]  # in windows
    events: Events
    measures: Sequence[Measures]
    evidence: Float[np.ndarray, "bursts evidence"]

    def course(
        self, chances: Float[np.ndarray, " bursts"], chain: Float[np.ndarray, " windows"]
    ) -> Float[np.ndarray, " windows"]:
        """The chain, scaled to peak at each one's chance. Between them the least scale serves."""
        gains = chances / special.expit(self.evidence[:, EVIDENCE.index("chain")])
        course = chain * gains.min(initial=1)
        for (first, last), gain in zip(self.spans, gains, strict=True):
            course[first:last] = gain * chain[first:last]
        return course


def find_bursts(
    windows: Windows,
    chain: Float[np.ndarray, " windows"],
    floor: float | None,
    band: tuple[float, float],
    discount: bool = True,
    trim: bool = True,
) -> Bursts:
    """The runs in which the chain's probability is above `floor`, and that peak in the band.

    Without a floor they are the runs of strong power, as some older files need. `discount` leaves
    out the evidence of drowned channels, and `trim` leaves a run's slopes out of its event.
    """
    power, share, loud, outside = _fused(windows, discount)
    strong = (power > _POWER) & (share > _SHARE)
    spans, measures, rows = [], [], []
    for first, last in lasting_runs(strong if floor is None else chain > floor, windows.hop):
        if (found := measure(windows, first, last, band)) is None:
            continue
        during = slice(first, last)
        peak = first + power[during].argmax()
        length = windows.hop * max(strong[during].sum(), 2)
        ratios = [power[peak] / STRONG, length / SHORTEST, loud[peak], outside[peak]]
        logs = np.log(np.maximum(ratios, 1e-3))
        odds = special.logit(
            [share[during].max().clip(0.01, 0.99), chain[during].max().clip(1e-9, 1 - 1e-9)]
        )
        spans.append((first, last))
        measures.append(found)
        rows.append([logs[0], odds[0], logs[1], -logs[2], -logs[3], odds[1]])
    runs = np.array(spans, int).reshape(-1, 2)
    cores = [first + _core(chain[first:last], windows.hop) for first, last in runs]
    events = to_events(
        np.reshape(cores, (-1, 2)).astype(int) if trim else runs, windows.times, windows.hop
    )
    return Bursts(runs, events, measures, np.reshape(rows, (-1, len(EVIDENCE))))


def _core(chain: Float[np.ndarray, " windows"], hop: float) -> Int[np.ndarray, " 2"]:
    """Windows smear a spindle's edges. This is the part near the peak, of a spindle's length."""
    level = min(_EDGE * chain.max(), np.sort(chain)[-round(SHORTEST / hop)])
    return np.flatnonzero(chain >= level)[[0, -1]] + np.arange(2)


def _fused(windows: Windows, discount: bool) -> list[Float[np.ndarray, " windows"]]:
    """Over the channels heard: the band's power and share, the loudness, and the other bands."""
    heard = np.asarray(windows.features.observed) & ~(windows.drowned & discount)
    weights = heard / np.maximum(heard.sum(axis=1, keepdims=True), 1)
    outside = windows.power * np.maximum(1 / np.maximum(windows.share, 1e-6) - 1, 1e-2)
    loud = ndimage.uniform_filter1d(windows.trace**2, round(_AROUND[0] * windows.sfreq))
    loud = loud[:, (windows.times * windows.sfreq).astype(int)].T
    each = windows.power, windows.share, _relative(loud, heard), _relative(outside, heard)
    *fused, outside = (np.sum(weights * x, axis=1) for x in each)
    return [*fused, ndimage.uniform_filter1d(outside, round(_AROUND[1] / windows.hop))]


def _relative(values: np.ndarray, heard: np.ndarray) -> np.ndarray:
    return values / np.ma.median(np.ma.array(values, mask=~heard), axis=0).filled(1)
