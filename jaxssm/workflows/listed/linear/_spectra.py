"""What a fitted model says of each source, frequency by frequency."""

from typing import NamedTuple

import jax
import numpy as np

from jaxssm.factorial import FLGSSM, source_energies, source_systems
from jaxssm.workflows.sources import Peak, peak_of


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


def describe(spectra: Spectra, sfreq: float, hum: list[float]) -> list[Peak]:
    frequencies = spectra.angles * sfreq / (2 * np.pi)
    return [peak_of(frequencies, density, hum) for density in spectra.prior]
