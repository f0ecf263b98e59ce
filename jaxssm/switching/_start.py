"""A first model, from the data alone. The number of its sources is decided on the host."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import ArrayLike, Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxssm.numerics import bridge
from jaxssm.numerics.signals import Timeline
from jaxssm.switching import candidates
from jaxssm.switching._fit import FLOOR
from jaxssm.switching._model import SwitchingModel, as_pieces
from jaxssm.switching.candidates import FAST, SLOW

LADDER = np.array([1e-3, *4.0 ** np.arange(7)])  # in units of the background, within the band
SLOW_SECONDS = 0.1, 0.05  # the time constants of a slow source
_LOUD = 3  # times a candidate's power at rest: there, the background is not learnt


class _Prior(NamedTuple):
    band: tuple[float, float]  # Hz
    starts: float  # the chance in a frame that a source turns on
    stays: float  # the chance that it keeps its level
    trust: float


# Slow EEG has heavy tails of its own, so its data are trusted less.
_PRIORS = {FAST: _Prior((20, 50), 0.002, 0.97, 1), SLOW: _Prior((1, 8), 0.005, 0.75, 0.2)}


def initialize(
    y: Float[ArrayLike, "*pieces steps channels"],
    sfreq: float,
    mask: Bool[ArrayLike, "*pieces steps"] | None = None,
) -> SwitchingModel:
    """A model with a source for each direction whose power comes and goes, slowly or fast.

    It searches 1.5–9 Hz and 20–70 Hz. The data decide how many sources there are, so this cannot
    run under `jit`. After `fit`, the `evidence` from `smooth` says which of them are needed.

    Args:
        y: the data, near zero on average, with channels on comparable scales and of full rank.
        sfreq: the sampling rate in Hz.
        mask: True where a step is observed.

    Returns:
        The model, for `fit` to start from.

    Raises:
        ValueError: if `sfreq` is not positive, y is under 32 steps long, or no step is observed.
    """
    if not 0 < sfreq < np.inf:
        raise ValueError(f"sfreq must be a positive rate in Hz, got {sfreq}.")
    y, mask = map(np.asarray, as_pieces(y, mask, 32))
    if not mask.any():
        raise ValueError("The mask is False everywhere. It must be True where a step is observed.")
    y = np.array(y, float)
    for piece, seen in zip(y, mask, strict=True):
        piece[:] = np.stack([bridge(row, ~seen) for row in piece.T], axis=1)
    bands, patterns, quiet = _bursting(y, mask, sfreq)
    unmixing, background, variances = _background(y, mask, quiet + 1e-3, sfreq)
    priors, count = [_PRIORS[band] for band in bands], len(bands)
    parts: dict[str, Any] = {
        "mixing": patterns.T,
        "dynamics": np.reshape([_dynamics(band, sfreq) for band in bands], (count, 2)),
        "levels": np.ones((count, 1)),
        "transition": np.reshape([_transition(p) for p in priors], (count, *LADDER.shape * 2)),
        "unmixing": unmixing,
        "background": background,
        "background_var": variances,
        "trust": np.array([prior.trust for prior in priors], float),
        "frame": Timeline(sfreq, 0).frame,
    }
    model = SwitchingModel(**parts)
    units = [_noise_level(model, n, band, sfreq) for n, band in enumerate(bands)]
    parts["levels"] = np.outer(units, LADDER)
    return SwitchingModel(**parts)


def _bursting(y: np.ndarray, mask: np.ndarray, sfreq: float) -> tuple[np.ndarray, ...]:
    """Each bursting candidate's band and pattern, and 1 at the steps where all of them rest."""
    time = Timeline.of(sfreq, mask.size)
    steps = (np.diff(y, axis=1, prepend=y[:, :1]) * mask[..., None]).reshape(mask.size, -1)
    steps = np.pad(steps.T / (np.abs(steps).max() or 1), ((0, 0), (0, time.size - mask.size)))
    seen = jnp.pad(mask.ravel(), (0, time.size - mask.size)).astype(float)
    found = candidates.find_candidates(time.integrated(jnp.asarray(steps)), seen, time)
    frames = time.framed(seen).min(axis=1)
    bursting = np.array([candidates.is_bursting(found, band, frames) for band in (SLOW, FAST)])
    bursting &= 0.45 * sfreq >= 1.5 * np.array(candidates.BANDS)[[SLOW, FAST], :1]
    loudness = np.array([candidates.loudness_of(found, band) for band in (SLOW, FAST)])[bursting]
    loudest = scipy.ndimage.maximum_filter1d(loudness.max(axis=0, initial=0), 7).repeat(time.frame)
    quiet = 1 / (1 + (loudest[: mask.size].reshape(mask.shape).astype(float) / _LOUD) ** 4)
    return np.nonzero(bursting)[0], np.asarray(found.patterns, float)[:2][bursting], quiet


def band_pass(y: np.ndarray, band: tuple[float, float], sfreq: float) -> np.ndarray:
    """Along the second axis, without delay. The band is cut to what the rate allows."""
    high = min(band[1], 0.45 * sfreq)
    edges = min(band[0], high / 2), high
    sections = scipy.signal.butter(2, edges, "band", fs=sfreq, output="sos")
    padding = min(y.shape[1] - 1, round(sfreq / band[0]))
    return scipy.signal.sosfiltfilt(sections, y, axis=1, padtype="even", padlen=padding)


def _noise_level(model: SwitchingModel, n: int, speed: int, sfreq: float) -> float:
    """The drive at which a source equals the background in its band, behind the best filter."""
    lags, band = np.arange(model.background.shape[1]) + 1, _PRIORS[speed].band
    turns = np.exp(-2j * np.pi * np.outer(lags, np.linspace(*band, 32).clip(0, sfreq / 2) / sfreq))
    sizes = (np.asarray(model.unmixing) @ np.asarray(model.mixing)[:, n]) ** 2
    precision = sizes / model.background_var @ np.abs(1 - np.asarray(model.background) @ turns) ** 2
    dynamics = np.asarray(model.dynamics)[n]
    return float(1 / np.mean(precision / np.abs(1 - dynamics @ turns[: len(dynamics)]) ** 2))


def _dynamics(speed: int, sfreq: float) -> np.ndarray:
    """A blink's rise and fall, or the broad hump of muscle."""
    poles = {
        SLOW: np.exp(-1 / (sfreq * np.array(SLOW_SECONDS))),
        FAST: 0.7 * np.exp(np.array([2j, -2j]) * np.pi * max(32 / sfreq, 0.2)),
    }
    return -np.poly(poles[speed])[1:].real


def _transition(prior: _Prior) -> np.ndarray:
    """Moves to a near level are the likelier."""
    levels = np.arange(len(LADDER))
    moves = np.exp(-0.7 * np.abs(levels[:, None] - levels)) - np.eye(len(levels))
    stays = np.where(levels == 0, 1 - prior.starts, prior.stays)
    return np.diag(stays) + moves * ((1 - stays) / moves.sum(axis=1))[:, None]


def _background(
    y: np.ndarray, mask: np.ndarray, weights: np.ndarray, sfreq: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Directions that are uncorrelated at both low and high frequencies, and their spectra."""
    channels, lags = y.shape[-1], int(np.clip(round(sfreq / 16), 6, 12))
    weights = weights[:, lags:] * sliding_window_view(mask, lags + 1, axis=1).all(axis=-1)
    if not weights.any():
        raise ValueError(f"The mask leaves no {lags + 1} observed steps in a row. Give more data.")
    root = np.sqrt(weights / weights.sum())[..., None]
    floor = FLOOR * np.sum((root * np.diff(y, axis=1)[:, lags - 1 :]) ** 2) / channels
    if not floor > 0:
        raise ValueError("y is constant, so there is nothing to model. Check the data.")

    def cov(band: tuple[float, float]) -> np.ndarray:
        part = (root * band_pass(y, band, sfreq)[:, lags:]).reshape(-1, channels)
        return part.T @ part + floor / 10 * np.eye(channels)

    unmixing = scipy.linalg.eigh(cov((1.5, 8)), cov((20, 45)))[1].T
    predictors, variances = [], []
    for row in unmixing:
        windows = sliding_window_view(y @ row, lags + 1, axis=1)[..., ::-1]
        past = (root * windows).reshape(-1, lags + 1)
        moments = past.T @ past + floor * (row @ row) * np.eye(lags + 1)
        predictors.append(np.linalg.solve(moments[1:, 1:], moments[1:, 0]))
        variances.append(moments[0, 0] - moments[0, 1:] @ predictors[-1])
    return unmixing, np.array(predictors), np.array(variances)


def slow_dynamics(sfreq: float) -> np.ndarray:
    return _dynamics(SLOW, sfreq)


SLOW_MOVES, FAST_MOVES = _transition(_PRIORS[SLOW]), _transition(_PRIORS[FAST])
