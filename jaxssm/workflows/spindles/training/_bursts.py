"""The chance that a scorer would mark a burst, learnt from the bursts that one did."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, special
from sklearn.linear_model import LogisticRegression

from jaxssm.workflows.spindles._events import lasting_runs, to_events
from jaxssm.workflows.spindles.features import Prepared, Windows
from jaxssm.workflows.spindles.training._threshold import matched

_POWER, _SHARE = 3, 0.4  # A burst exceeds these, of the median and of the broad band.
_AROUND = 2, 6  # seconds, over which the trace's loudness and the other bands' are taken
_FEWEST = 10  # bursts that were marked, and that were not
_LEAST_REACHED = 0.6  # of the marks. Otherwise the scorer marked something else than bursts.


class Bursts(NamedTuple):
    spans: Int[np.ndarray, "bursts 2"]  # in windows
    measures: Float[np.ndarray, "bursts measures"]

    def chances(self, weights: np.ndarray) -> Float[np.ndarray, " bursts"]:
        return special.expit(weights[0] + self.measures @ weights[1:])


def find_bursts(windows: Windows) -> Bursts:
    """Each has its power, share and length, and the loudness and other bands around it."""
    heard = np.asarray(windows.features.observed) & ~windows.drowned
    shares = heard / np.maximum(heard.sum(axis=1, keepdims=True), 1)
    outside = windows.power * np.maximum(1 / np.maximum(windows.share, 1e-6) - 1, 1e-2)
    loud = ndimage.uniform_filter1d(windows.trace**2, round(_AROUND[0] * windows.sfreq))
    loud = loud[:, (windows.times * windows.sfreq).astype(int)].T
    power, share = (np.sum(shares * x, axis=1) for x in (windows.power, windows.share))
    loud, outside = (np.sum(shares * _relative(x, heard), axis=1) for x in (loud, outside))
    outside = ndimage.uniform_filter1d(outside, round(_AROUND[1] / windows.hop))
    spans, rows = lasting_runs((power > _POWER) & (share > _SHARE), windows.hop), []
    for first, last in spans:
        peak = first + power[first:last].argmax()
        odds = special.logit(min(share[first:last].max(), 0.99))
        sizes = np.log(np.maximum([power[peak], last - first, loud[peak], outside[peak]], 1e-3))
        rows.append([sizes[0], odds, *sizes[1:]])
    return Bursts(spans, np.reshape(rows, (-1, 5)))


def _relative(values: np.ndarray, heard: np.ndarray) -> np.ndarray:
    return values / np.ma.median(np.ma.array(values, mask=~heard), axis=0).filled(1)


def fit_weights(recordings: Sequence[Prepared], bursts: Sequence[Bursts]) -> np.ndarray | None:
    """Of a logistic regression, its intercept first; None if the marks cannot teach one."""
    measures, verdicts, marks = [], [], 0
    for one, found in zip(recordings, bursts, strict=True):
        read = one.labels()[found.spans.sum(axis=1) // 2] >= 0
        events = to_events(found.spans[read], one.windows.times, one.windows.hop)
        measures.append(found.measures[read])
        verdicts.append(matched(events, one.searched_marks()))
        marks += len(one.searched_marks())
    x, y = np.concatenate(measures), np.concatenate(verdicts)
    if min(y.sum(), (~y).sum()) < _FEWEST or y.sum() < _LEAST_REACHED * marks:
        return None
    center, scale = x.mean(axis=0), np.maximum(x.std(axis=0), 1e-6)
    fitted = LogisticRegression(C=0.3).fit((x - center) / scale, y)
    slopes = fitted.coef_[0] / scale
    return np.append(fitted.intercept_ - slopes @ center, slopes)


def as_course(bursts: Bursts, weights: np.ndarray, windows: int) -> Float[np.ndarray, " windows"]:
    """Each burst's chance throughout it, and zero between them."""
    course = np.zeros(windows)
    for (first, last), chance in zip(bursts.spans, bursts.chances(weights), strict=True):
        course[first:last] = chance
    return course
