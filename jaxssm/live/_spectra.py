"""From spectra to causal filters, on the host.

Spectra lie on `grid`, and that of white noise is its variance.
"""

import numpy as np
import scipy
from jaxtyping import Float

_STEPS = 4096


def grid(sfreq: float) -> Float[np.ndarray, " frequencies"]:
    return np.fft.rfftfreq(_STEPS, 1 / sfreq)


def autoregression(spectra: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's best predictor, and the variance that it leaves."""
    covs = np.fft.irfft(spectra)[:, : order + 1]
    predictors = np.array([scipy.linalg.solve_toeplitz(row[:-1], row[1:]) for row in covs])
    return predictors, covs[:, 0] - np.vecdot(predictors, covs[:, 1:])


def promptest(spectra: Float[np.ndarray, "*rows frequencies"], taps: int) -> np.ndarray:
    """The filters of these power gains that delay least: those of minimum phase."""
    cepstra = np.fft.irfft(np.log(spectra + 1e-12 * spectra.max(axis=-1, keepdims=True)))
    cepstra[..., 0] /= 2
    cepstra[..., _STEPS // 2 :] = 0
    fade = np.minimum(1, 2 - 2 * np.arange(taps) / taps)
    return np.fft.irfft(np.exp(np.fft.rfft(cepstra)))[..., :taps] * fade
