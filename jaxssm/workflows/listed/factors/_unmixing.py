"""Independent combinations of factors that share one network.

Such a model fits as well with any invertible mixture of its factors. Left as they are, a hum's
factor can carry some of a rhythm, which the rhythm's own factor then cancels in the channels.
"""

import numpy as np
import scipy

_BANDS = 40
_ITERATIONS = 200
_RIDGE = 1e-9  # of each channel's mean power


def spectral_unmixing(factors: np.ndarray) -> np.ndarray:
    """The likeliest unmixing of (pieces, steps, factors) into independent stationary Gaussians.

    It diagonalises the cross-spectra of all bands at once (Pham and Garat, 1997), by Newton steps
    from the identity. Each row then takes the place of the factor that it is most like.
    """
    _, steps, size = factors.shape
    taper = scipy.signal.get_window("hann", steps)[:, None]
    transforms = np.fft.rfft((factors - factors.mean(axis=1, keepdims=True)) * taper, axis=1)
    bands = np.array_split(transforms, np.clip(transforms[..., 0].size // size, 1, _BANDS), axis=1)
    rows = [band.reshape(-1, size) for band in bands if band.size]
    spectra = np.stack([(band.conj().T @ band).real / len(band) for band in rows])
    spectra += np.diag(_RIDGE * spectra.mean(axis=0).diagonal() + 1e-100)

    def cost(unmixing: np.ndarray) -> float:
        powers = np.sum(unmixing @ spectra * unmixing, axis=2)
        return np.log(powers).sum(axis=1).mean() / 2 - np.linalg.slogdet(unmixing)[1]

    unmixing = np.eye(size)
    for _ in range(_ITERATIONS):
        mixed = unmixing @ spectra @ unmixing.T
        powers = np.diagonal(mixed, axis1=1, axis2=2)
        slope = np.mean(mixed / powers[:, :, None], axis=0) - np.eye(size)
        ratios = np.mean(powers[:, None] / powers[:, :, None], axis=0)
        # A rhythm and its quadrature have one spectrum, and nothing tells how to turn them.
        step = (slope * ratios.T - slope.T) / np.maximum(ratios * ratios.T - 1, 0.1) @ unmixing
        trials = (unmixing - step / 2**halvings for halvings in range(10))
        bar = cost(unmixing) - 1e-6
        if (better := next((trial for trial in trials if cost(trial) < bar), None)) is None:
            break
        unmixing = better
    cov = spectra.mean(axis=0)
    spreads = np.sqrt(np.outer(cov.diagonal(), np.sum(unmixing @ cov * unmixing, axis=1)))
    likeness = np.abs(cov @ unmixing.T) / spreads
    return unmixing[scipy.optimize.linear_sum_assignment(likeness, maximize=True)[1]]
