"""What a fitted factorial model says of its sources: their spectra, and their time courses."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxssm import lgssm
from jaxssm.factorial import FLGSSM, source_energies, source_systems
from jaxssm.numerics import compiled
from jaxssm.workflows.listed._pieces import Frame
from jaxssm.workflows.listed._separator import Chosen, Separator
from jaxssm.workflows.listed._shapes import padded_count
from jaxssm.workflows.sources import Peak, peak_of

_DYNAMICS = "transition", "transition_cov", "transition_fluctuation", "emission_fluctuation"


@dataclasses.dataclass(frozen=True)
class LinearSeparator(Separator):
    """The factorial model, as an `LGSSM`."""

    transition: np.ndarray
    transition_cov: np.ndarray
    transition_fluctuation: np.ndarray
    emission_fluctuation: np.ndarray

    @classmethod
    def of(cls, model: FLGSSM, frame: Frame, drifts: np.ndarray, horizon: int) -> Self:
        chain, projection = jax.device_get(_chain(model))
        basis, none = frame.basis, np.zeros_like(chain.transition)
        # The directions without signal get noise, and so no weight.
        null = np.eye(len(basis)) - basis @ basis.T
        cov = basis @ chain.emission_cov @ basis.T + null * np.mean(np.diag(chain.emission_cov))
        common = frame.scale, basis @ np.asarray(model.mixing), cov, projection, drifts, horizon
        dynamics = (getattr(chain, name) for name in _DYNAMICS)
        return cls(*common, *(none if each is None else each for each in dynamics))

    def _fast_sources(
        self, y: np.ndarray, present: np.ndarray, padded: int, chosen: Chosen
    ) -> np.ndarray:
        mixing, noise_cov = self._seen(present)
        states = padded_count(len(self.transition))
        spare = 0, states - len(self.transition)
        projection = np.pad(self.projection, ((0, 0), spare))
        parameters: dict[str, Any] = {
            "initial_mean": np.zeros(states),
            "initial_cov": np.eye(states),
            "emission": mixing @ projection,
            "emission_cov": noise_cov,
        } | {name: np.pad(getattr(self, name), spare) for name in _DYNAMICS}
        parameters["transition_cov"] += np.diag(np.arange(states) >= len(self.transition))
        chain = lgssm.LGSSM(**parameters)
        rows = np.pad(y, ((0, padded - len(y)), (0, 0)))
        return np.asarray(_means(chain, rows, np.int32(len(y))))[: len(y)] @ projection[chosen].T


@compiled
def _chain(model: FLGSSM) -> tuple[lgssm.LGSSM, Array]:
    return model.to_lgssm(fluctuations=True), model.projection


@compiled
def _means(chain: lgssm.LGSSM, y: ArrayLike, length: ArrayLike) -> Array:
    return lgssm.expected_statistics(chain, y, method="cyclic", length=length).means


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
