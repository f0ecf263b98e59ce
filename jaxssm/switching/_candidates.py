"""Directions whose power comes and goes, found band by band. This runs on the host, in NumPy."""

from typing import Literal, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

Speed = Literal["slow", "fast"]


class _Search(NamedTuple):
    band: tuple[float, float]  # Hz
    directions: int  # Only the strongest are searched: in all of them, chance would find bursts.
    contrast: float  # the least for a candidate, in nats a sample


_SEARCHES: dict[Speed, _Search] = {
    "slow": _Search((1.5, 9), 12, 0.05),
    "fast": _Search((20, 70), 24, 0.04),
}
_QUIET = 40  # the percentile of power that stands for rest
_LOUD = 4  # times the power at rest
_STEADY_SECONDS = 0.3
_SWEEPS = 40


class Candidate(NamedTuple):
    speed: Speed
    pattern: Float[np.ndarray, " channels"]  # of unit length
    loudness: Float[np.ndarray, "pieces steps"]  # the power in the band, over that at rest


def band_pass(y: np.ndarray, band: tuple[float, float], sfreq: float) -> np.ndarray:
    """Along the second axis, without delay. The band is cut to what the rate allows."""
    high = min(band[1], 0.45 * sfreq)
    edges = min(band[0], high / 2), high
    sections = scipy.signal.butter(2, edges, "band", fs=sfreq, output="sos")
    padding = min(y.shape[1] - 1, round(sfreq / band[0]))
    return scipy.signal.sosfiltfilt(sections, y, axis=1, padtype="even", padlen=padding)


def find_candidates(
    y: Float[np.ndarray, "pieces steps channels"],
    mask: Bool[np.ndarray, "pieces steps"],
    sfreq: float,
) -> list[Candidate]:
    """The slow candidates and then the fast ones, each from the strongest down."""
    candidates, width = [], max(round(_STEADY_SECONDS * sfreq), 2)
    searches = {speed: s for speed, s in _SEARCHES.items() if 0.45 * sfreq >= 1.5 * s.band[0]}
    parts = {speed: band_pass(y, search.band, sfreq) for speed, search in searches.items()}

    def measured(course: np.ndarray) -> tuple[np.ndarray, float]:
        power = np.maximum(scipy.ndimage.uniform_filter1d(course**2, width, axis=1), 0) * mask
        rest = max(np.percentile(power[mask], _QUIET), 1e-9 * power.max(), 1e-300)
        return power / rest, rest

    for speed, search in searches.items():
        found = _bursty_directions(parts[speed][mask], width // 2, search.directions)
        for pattern, weights in zip(*found, strict=True):
            bands = {each: measured(part @ weights) for each, part in parts.items()}
            loudness, rest = bands.pop(speed)
            level = loudness[mask] + 2
            if np.log(level.mean()) - np.log(level).mean() < search.contrast:
                continue
            # Bursts that are louder still in the other band are only its source's skirt.
            loud = loudness >= min(_LOUD, loudness.max())
            own = np.median(loudness[loud]) * rest
            others = [(np.median(other[loud]), unit) for other, unit in bands.values()]
            if not any(times > _LOUD and times * unit > 3 * own for times, unit in others):
                candidates.append(Candidate(speed, pattern, loudness))
    return candidates


def _bursty_directions(samples: np.ndarray, hop: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Patterns and filters, in rows, of components that are independent and change in power.

    This is the iterative projection of Ono (2011), on the covariances of overlapping frames.
    """
    values, vectors = np.linalg.eigh(samples.T @ samples / len(samples))
    frames = len(samples) // hop
    size = min(np.sum(values > 1e-7 * values[-1]), most, frames // 8)
    if not size:
        return samples[:0], samples[:0]
    root, vectors = np.sqrt(values[-size:]), vectors[:, -size:]
    white = (samples[: frames * hop] @ (vectors / root)).reshape(frames, hop, size)
    covs = white.mT @ white / hop
    covs = (covs[1:] + covs[:-1]) / 2
    rows = np.linalg.eigh(np.tensordot(np.trace(covs, axis1=1, axis2=2), covs, 1))[1].T[::-1].copy()
    flat = covs.reshape(len(covs), -1)
    for _ in range(_SWEEPS):
        power = flat @ np.einsum("ka,kb->abk", rows, rows).reshape(-1, size)
        weights = 1 / (power + 2 * np.percentile(power, _QUIET, axis=0) + 1e-9 * power.mean(axis=0))
        weights /= np.sum(weights * power, axis=0)
        for n, cov in enumerate((weights.T @ flat).reshape(size, size, size)):
            row = np.linalg.solve(rows @ cov, np.eye(size)[n])
            rows[n] = row / np.sqrt(row @ cov @ row)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    patterns = (vectors * root) @ np.linalg.inv(rows)
    sizes = np.linalg.norm(patterns, axis=0)
    order = np.argsort(-sizes)
    return (patterns / sizes).T[order], (rows @ (vectors / root).T * sizes[:, None])[order]
