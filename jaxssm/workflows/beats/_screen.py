"""The signal at the working rate, levelled, and the stretches that cannot be read."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int
from scipy import ndimage

from jaxssm.workflows.beats._signal import Samples, Signal, filtered, resampled

RATE = 128  # Hz, at which beats are sought
REASONS = "no heartbeat", "new waveform", "movement", "clipping", "flat", "missing"  # code 1, 2, …

_BAND = (2.0, 45.0)  # Hz
_LOUD, _RESTLESS, _MOVEMENT = 1.3, 1.6, 2.3  # times the usual amplitude
_CLIPPED_SHARE = 0.1  # of a second
_LEAST_CALM = 3 * RATE // 2 + 1  # samples between two movements
_USUAL_SECONDS = 31


@dataclass(frozen=True)
class Screened:
    band: Samples  # band-passed, in the signal's unit
    gain: Samples  # brings it to unit amplitude
    trust: Samples  # 1, and less where it is louder than usual
    flags: Int[np.ndarray, " samples"]  # 0, or the code of a reason


def code(reason: str) -> int:
    return REASONS.index(reason) + 1


def screen(signal: Signal) -> Screened:
    values = signal.bridged()
    band = resampled(filtered(values - values[0], signal.sfreq, *_BAND), signal.sfreq, RATE)
    flags = np.zeros(len(band), np.int8)
    loudness = np.sqrt(np.maximum(ndimage.uniform_filter1d(band**2, RATE), 0))
    usual = _usual(loudness)
    restless = loudness > _RESTLESS * usual
    moving = ndimage.binary_propagation(loudness > _MOVEMENT * usual, mask=restless)
    flags[ndimage.grey_closing(moving, _LEAST_CALM)] = code("movement")
    for reason, spoilt in _faults(signal).items():
        places = np.minimum(np.flatnonzero(spoilt) * (RATE / signal.sfreq), len(band) - 1)
        hit = np.zeros(len(band), bool)
        hit[places.astype(int)] = True
        flags[ndimage.maximum_filter1d(hit, RATE // 8 + 1)] = code(reason)
    scale = np.maximum(usual, loudness / _LOUD)
    gain = 1 / np.where(scale > 0, scale, np.inf)
    return Screened(band, gain, (usual * gain) ** 2, flags)


def _usual(loudness: Samples) -> Samples:
    """The greater of the medians before and after, so that lying down is no lasting movement."""
    seconds = loudness[::RATE]
    half = _USUAL_SECONDS // 2
    medians = ndimage.median_filter(np.pad(seconds, 2 * half, "reflect"), _USUAL_SECONDS)
    usual = np.maximum(medians[half : half + len(seconds)], medians[3 * half : -half])
    return np.interp(np.arange(len(loudness)) / RATE, np.arange(len(seconds)), usual)


def _faults(signal: Signal) -> dict[str, np.ndarray]:
    values, second = signal.values, round(signal.sfreq) | 1
    railed = (values == np.nanmax(values)) | (values == np.nanmin(values))
    still = np.append(values[1:] == values[:-1], True)
    return {
        "clipping": ndimage.uniform_filter1d(railed.astype(np.float32), second) > _CLIPPED_SHARE,
        "flat": ndimage.grey_opening(still, second),
        "missing": np.isnan(values),
    }
