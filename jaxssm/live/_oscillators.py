"""The steady sources: a Kalman filter with its settled gain, for oscillators over a background.

Each oscillator is a complex number that turns and decays, and a channel sees its real part. The
background is an autoregression in each direction.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float

from jaxssm.live._spectra import autoregression, grid

_MOST_STATES, _ORDERS = 256, (2, 16)  # of the background
_WHITE = 0.3  # of each direction's lowest density is taken for sensor noise
_HUM_HERTZ = 0.65  # A hum is followed at least this fast, since it may have moved since the fit.
_STRONG = 100  # times the noise in a hertz. A stronger hum shows more of its wander.
_DOUBLINGS = 24


class Oscillators(NamedTuple):
    poles: Complex[Array, " sources"]
    patterns: Float[Array, "rank sources"]
    unmixing: Float[Array, "rank channels"]
    predictors: Float[Array, "order rank"]
    gain: Float[Array, "states rank"]
    rhythms: Float[Array, "rhythms sources"]
    # The decay and drive of a rhythm's variance, a sample's precision, and a correction's power
    uncertainty: Float[Array, "4 rhythms"]


class Belief(NamedTuple):
    """Several tracks, each a filter of its own."""

    sources: Complex[Array, "tracks sources"]
    background: Float[Array, "tracks order rank"]  # the latest first


def design_oscillators(
    frequencies: np.ndarray,
    widths: np.ndarray,
    hums: np.ndarray,
    mixing: np.ndarray,
    unmixing: np.ndarray,
    spectra: np.ndarray,
    rhythms: np.ndarray,
    sfreq: float,
) -> Oscillators:
    """The sources have unit variance, and `spectra` are those of the background's directions."""
    poles, patterns = np.exp((2j * frequencies - widths) * np.pi / sfreq), unmixing @ mixing
    (rank, count), noise = patterns.shape, _WHITE * spectra.min(axis=1)
    order = int(np.clip(_MOST_STATES // rank, *_ORDERS))
    predictors, variances = autoregression(spectra - noise[:, None], order)
    snr = np.sum(patterns**2 / spectra[:, np.searchsorted(grid(sfreq)[:-1], frequencies)], 0)
    reach = _HUM_HERTZ * np.maximum(snr * sfreq / 2 / _STRONG, 1) ** 0.2
    least = hums * 2 * (2 * np.pi * reach / sfreq) ** 2 / np.maximum(snr, 1e-300)
    drives = np.maximum(1 - np.abs(poles) ** 2, least)

    companion, size = np.eye(order * rank, k=-rank), 2 * count + order * rank
    companion[:rank] = np.hstack([np.diag(column) for column in predictors.T])
    real, imaginary = np.diag(poles.real), np.diag(poles.imag)
    turns = np.block([[real, -imaginary], [imaginary, real]])
    emission = np.hstack([patterns, 0 * patterns, np.eye(rank, order * rank)])
    driven = np.concatenate([drives, drives, variances, np.zeros(size - 2 * count - rank)])
    transition = scipy.linalg.block_diag(turns, companion)
    cov = _settled(transition, np.diag(driven), emission.T / noise @ emission)
    shared = cov @ emission.T
    gain = np.linalg.solve(emission @ shared + np.diag(noise), shared.T).T

    def of_rhythms(cov: np.ndarray) -> np.ndarray:
        return np.vecdot(rhythms @ sum(cov[n:, n:][:count, :count] for n in (0, count)), rhythms)

    # One real filter for each rhythm then tells how its variance rises and falls around gaps.
    corrected, drive = of_rhythms(gain @ shared.T), rhythms**2 @ drives
    settled, decay = (of_rhythms(cov) - corrected) / 2, 1 - drive / np.sum(rhythms**2, axis=1)
    precision = np.maximum(1 / settled - 1 / (decay * settled + drive), 0)
    uncertainty = np.array([decay, drive, precision, corrected])
    parts = poles, patterns, unmixing, predictors.T, gain, rhythms, uncertainty
    return Oscillators(*parts)  # type: ignore[arg-type]


def _settled(transition: np.ndarray, drive: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The predicted covariance in the long run, by doubling (Anderson, 1978)."""
    cov, size = drive, len(drive)
    for _ in range(_DOUBLINGS):
        shrink = np.eye(size) + cov @ information
        moved, spread = np.split(np.linalg.solve(shrink, np.hstack([transition, cov])), 2, axis=1)
        gained = transition @ spread @ transition.T
        information = information + transition.T @ information @ moved
        cov, transition = cov + (gained + gained.T) / 2, transition @ moved
        if np.all(np.diag(gained) <= 1e-6 * np.diag(cov)):
            break
    return cov


def start(model: Oscillators, tracks: int) -> Belief:
    shapes = model.poles, model.predictors
    return Belief(*(jnp.zeros((tracks, *x.shape), x.dtype) for x in shapes))


def update(
    model: Oscillators, belief: Belief, y: Float[Array, "tracks channels"], seen: Array
) -> tuple[Belief, Float[Array, " rhythms"]]:
    """One step on, and how much the first track's rhythms were corrected: 1 is as expected."""
    sources, past = belief.sources * model.poles[None], belief.background
    ahead = jnp.sum(past * model.predictors[None], axis=1)
    errors = (y @ model.unmixing.T - sources.real @ model.patterns.T - ahead) * seen[:, None]
    count = len(model.poles)
    real, imaginary, background = jnp.split(errors @ model.gain.T, [count, 2 * count], axis=1)
    past = jnp.concatenate([ahead[:, None], past[:, :-1]], axis=1) + background.reshape(past.shape)
    corrected = (model.rhythms @ real[0]) ** 2 + (model.rhythms @ imaginary[0]) ** 2
    return Belief(sources + real + 1j * imaginary, past), corrected / model.uncertainty[3]


def phase_variances(model: Oscillators, variances: Array, share: Array) -> Float[Array, " rhythms"]:
    """Each rhythm's variance one step on, with this share of the channels present."""
    decay, drive, precision, _ = model.uncertainty
    return 1 / (1 / (decay * variances + drive) + share * precision)
