"""Changing the sampling rate."""

import dataclasses
import fractions
import math

import numpy as np
import scipy

from jaxssm.numerics import bridge
from jaxssm.workflows.decomposition.prepare._recording import Recording


def ratio_of(old: float, new: float) -> fractions.Fraction:
    return fractions.Fraction(new / old).limit_denominator(2000)


def resample(recording: Recording, sfreq: float) -> Recording:
    """The recording at a lower rate. Gaps and marks keep their place."""
    ratio, count = ratio_of(recording.sfreq, sfreq), recording.epochs or 1
    if ratio == 1:
        return recording
    rows = []
    for row in recording.samples:
        missing = ~np.isfinite(row)
        bridged = change_rate(bridge(row, missing).reshape(count, -1), ratio)
        before = np.arange(bridged.shape[1]) * ratio.denominator // ratio.numerator
        rows.append(np.where(missing.reshape(count, -1)[:, before], np.nan, bridged).ravel())
    times = len(before)
    breaks = np.arange(1, count) * times if count > 1 else np.ceil(recording.breaks * float(ratio))
    return dataclasses.replace(
        recording,
        samples=np.array(rows),
        sfreq=recording.sfreq * ratio.numerator / ratio.denominator,
        bad=recording.bad.reshape(count, -1)[:, before].ravel(),
        breaks=breaks.astype(int),
    )


def change_rate(rows: np.ndarray, ratio: fractions.Fraction) -> np.ndarray:
    if not rows.size:
        return np.zeros((*rows.shape[:-1], math.ceil(rows.shape[-1] * ratio)))
    # Removing hum by 40 dB needs a passband that is flat to well under 1%, there and back.
    longer = max(ratio.numerator, ratio.denominator)
    taps = scipy.signal.firwin(80 * longer + 1, 0.96 / longer, window=("kaiser", 10))
    up, down = ratio.as_integer_ratio()
    return scipy.signal.resample_poly(rows, up, down, axis=-1, window=taps, padtype="antireflect")
