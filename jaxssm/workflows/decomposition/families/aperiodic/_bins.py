"""Sources x of unit variance, seen as y = V·x + white noise, in each frequency bin apart."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

# Solving among the channels loses a source's posterior variance once it is this far above them.
_HIGHEST = 1e9


class Regression(NamedTuple):
    gain: np.ndarray  # (bins, sources, channels): E[x] = gain·y
    log_det: np.ndarray  # (bins,), of I + V·Vᵀ
    cov: np.ndarray | None  # of x given y, where I − gain·V would not do


def regress(patterns: np.ndarray) -> Regression:
    """By a factorisation among the sources or among the channels, whichever are fewer."""
    channels, sources = patterns.shape[1:]
    if sources > channels and np.abs(patterns).max() ** 2 < _HIGHEST:
        root, log_det = _inverse_root(patterns @ patterns.mT)
        return Regression((root @ patterns).mT @ root, log_det, None)
    root, log_det = _inverse_root(patterns.mT @ patterns)
    cov = root.mT @ root
    return Regression(cov @ patterns.mT, log_det, cov)


def _inverse_root(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L⁻¹ and log|L·Lᵀ|, for L·Lᵀ = I + gram. It takes a third of the time of `np.linalg.inv`."""
    diagonals = np.einsum("fkk->fk", grams)
    diagonals += 1 + 4 * np.finfo(float).eps * diagonals
    for gram in grams if grams.size else ():
        factor, failure = lapack.dpotrf(gram.T, overwrite_a=True)
        gram[:] = np.nan if failure else lapack.dtrtri(factor, overwrite_c=True)[0].T
    return grams, -2 * np.log(diagonals).sum(axis=1)
