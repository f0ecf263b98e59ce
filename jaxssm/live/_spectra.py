"""From spectra to causal filters, on the host.

Spectra lie on `grid`, and that of white noise is its variance.
"""

import numpy as np
from jaxtyping import Float

from jaxssm import separation

_STEPS = 4096


def grid(sfreq: float) -> Float[np.ndarray, " frequencies"]:
    return np.fft.rfftfreq(_STEPS, 1 / sfreq)


def autoregression(spectra: np.ndarray, order: int) -> tuple:
    shares = np.pad(np.full(_STEPS // 2 - 1, 2), 1, constant_values=1) / _STEPS
    return separation.autoregression(spectra, grid(2 * np.pi), shares, order, np)


def promptest(spectra: Float[np.ndarray, "*rows frequencies"], taps: int) -> np.ndarray:
    """The filters of these power gains that delay least: those of minimum phase."""
    cepstra = np.fft.irfft(np.log(spectra + 1e-12 * spectra.max(axis=-1, keepdims=True)))
    cepstra[..., 0] /= 2
    cepstra[..., _STEPS // 2 :] = 0
    fade = np.minimum(1, 2 - 2 * np.arange(taps) / taps)
    return np.fft.irfft(np.exp(np.fft.rfft(cepstra)))[..., :taps] * fade
