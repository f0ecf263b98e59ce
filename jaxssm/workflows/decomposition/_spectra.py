"""What a fitted model says of each source, frequency by frequency."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.ndimage

from jaxssm.factorial import FLGSSM, source_energies, source_systems
from jaxssm.workflows.decomposition._background import welch

_DRIFT_BELOW = 1.0  # Hz
_MAINS = (50.0, 60.0)
_MAINS_SHIFT, _MAINS_WIDTH = 1.0, 2.5


class Spectra(NamedTuple):
    """Densities over angles from 0 to π, whose integral over that range is π times the variance."""

    angles: np.ndarray
    prior: np.ndarray  # (sources, angles)
    error: np.ndarray  # of the posterior mean, far from the recording's ends

    def mean(self, density: np.ndarray) -> np.ndarray:
        return np.trapezoid(density, self.angles) / np.pi

    def evidence(self, samples: int) -> np.ndarray:
        """The nats that the fit would lose without each source, were nothing else to change.

        This judges a source against the noise and the other sources. Its share of the variance
        would not do: drift can hold all but a ten-thousandth of that.
        """
        ratio = np.maximum(self.prior / self.error - 1, 0)
        return samples / 2 * self.mean(ratio - np.log1p(ratio))


def spectra_of(model: FLGSSM, steps: int, samples: int) -> Spectra:
    """Peaks are as narrow as the model has them, down to what `steps` samples can resolve."""
    model = jax.device_get(model)
    systems = source_systems(model)
    poles = [np.linalg.eigvals(transition) for transition, _, _ in systems]
    radii = [np.abs(each).max() for each in poles]
    offsets = np.geomspace(0.05 / steps, 0.02, 30)
    sharp = np.unique([abs(np.angle(p)) for each in poles for p in each if abs(p) > 0.98] + [0])
    around = sharp[:, None] + np.concatenate([-offsets, [0], offsets])
    angles = np.unique(np.clip([*np.linspace(0, np.pi, 600), *around.ravel()], 0, np.pi))

    prior = np.empty((len(systems), len(angles)))
    for n, ((transition, noise, readout), radius) in enumerate(zip(systems, radii, strict=True)):
        transition = transition / max(1, radius / (1 - 0.25 / steps))
        lagged = np.eye(len(readout)) - np.exp(-1j * angles)[:, None, None] * transition.T
        response = np.linalg.solve(lagged, readout.astype(complex))
        prior[n] = np.einsum("fi,ij,fj->f", response.conj(), noise, response).real
    prior = np.maximum(prior, 1e-100)
    # A steady hum gets its size from its first state, and its state noise would make it look faint.
    seen_variances = np.asarray(source_energies(model)) / samples
    shortfall = np.maximum(seen_variances / (np.trapezoid(prior, angles) / np.pi), 1)
    prior *= np.where(np.array(radii) > 1 - 1 / steps, shortfall, 1)[:, None]

    seen = model.mixing.T @ np.linalg.solve(model.noise_cov, model.mixing)
    error = np.empty_like(prior)
    for part in np.array_split(np.arange(len(angles)), len(angles) // 200):
        root = np.sqrt(prior[:, part].T)
        inner = np.eye(len(seen)) + root[:, :, None] * seen * root[:, None, :]
        error[:, part] = prior[:, part] * np.abs(np.linalg.inv(inner).diagonal(axis1=1, axis2=2).T)
    return Spectra(angles, prior, error)


class Peak(NamedTuple):
    frequency: float
    bandwidth: float  # the full width at half power
    kind: str


def describe(spectra: Spectra, sfreq: float, hum: list[float]) -> list[Peak]:
    frequencies = spectra.angles * sfreq / (2 * np.pi)
    return [_peak(frequencies, density, hum) for density in spectra.prior]


def _power(pieces: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    frequencies, transforms = welch(pieces[..., None], sfreq, 4)
    return frequencies, np.mean(np.abs(transforms) ** 2, axis=(1, 2))


def measure(pieces: np.ndarray, sfreq: float, hum: list[float]) -> Peak:
    """The peak of a source's own spectrum. One that holds little of the power is only a ripple."""
    frequencies, power = _power(pieces, sfreq)
    for bins in (1.5, 4):
        peak = _peak(frequencies, scipy.ndimage.gaussian_filter1d(power, bins), hum)
        near = np.abs(frequencies - peak.frequency) <= peak.bandwidth
        if peak.kind == "drift" or power[near].sum() > power.sum() / 2:
            return peak
    smooth = scipy.ndimage.gaussian_filter1d(power, len(power) / 30)
    return _peak(frequencies, smooth, hum)._replace(kind="broadband")


def as_measured(peak: Peak, pieces: np.ndarray, sfreq: float, hum: list[float]) -> Peak:
    """The peak, checked against the source's own spectrum, which its limits may not let it follow.

    A broad rhythm can be held away from its peak, a spare hum can turn to covering muscle, and a
    true hum with free dynamics can widen over the background.
    """
    frequencies, power = _power(pieces, sfreq)
    own = _peak(frequencies, scipy.ndimage.gaussian_filter1d(power, 1.5), hum)

    def holds_most(frequency: float) -> bool:
        near = np.abs(frequencies - frequency) <= max(_MAINS_WIDTH, 3 * frequencies[1])
        return power[near].sum() > power.sum() / 2

    if peak.kind == "mains":
        return peak if holds_most(peak.frequency) else own._replace(kind="broadband")
    if own.kind == "mains" and peak.kind != "drift" and holds_most(own.frequency):
        return own
    if peak.kind != "rhythm" or peak.bandwidth < 8 * frequencies[1]:
        return peak
    apart = abs(own.frequency - peak.frequency) > peak.bandwidth / 3
    return own if apart and own.kind in ("rhythm", "broadband") else peak


def _peak(frequencies: np.ndarray, density: np.ndarray, hum: list[float]) -> Peak:
    top, nyquist = density.argmax(), frequencies[-1]
    low, high = (_half_power(frequencies[top::way], density[top::way]) for way in (-1, 1))
    peak, width = frequencies[top], high - low
    lines = np.concatenate([hum, *(np.arange(line, nyquist + 1, line) for line in _MAINS)])
    slow = density * (frequencies < min(_DRIFT_BELOW, nyquist / 10))
    if np.trapezoid(slow, frequencies) > np.trapezoid(density, frequencies) / 2:
        return Peak(peak, width, "drift")
    if width < _MAINS_WIDTH and np.any(np.abs(lines - peak) < _MAINS_SHIFT):
        return Peak(peak, width, "mains")
    return Peak(peak, width, "rhythm" if low > 0 and width < 0.6 * peak else "broadband")


def _half_power(frequencies: np.ndarray, density: np.ndarray) -> float:
    """Where a density that starts at its peak first falls to half, or else where it ends."""
    if not (below := density < density[0] / 2).any():
        return frequencies[-1]
    around = [below.argmax(), below.argmax() - 1]
    return float(np.interp(density[0] / 2, density[around], frequencies[around]))
