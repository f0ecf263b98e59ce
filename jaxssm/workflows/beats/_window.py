"""The beats of one window, whose waveform and rhythm are taken as steady."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import linalg, ndimage
from scipy.signal import lfilter, resample_poly

from jaxssm import bcg
from jaxssm.numerics import compiled
from jaxssm.workflows.beats._screen import RATE, Screened
from jaxssm.workflows.beats._signal import Samples

LENGTH = 60 * RATE  # samples
_MARGIN = 2 * RATE  # unobserved, so that a beat cut by the window's edge has a place
_ORDER = 12
_FLOOR = 1e-2  # of the power; whitening lifts nothing that is weaker
_OVERSAMPLING = 4
# In standard errors. The cycles fitted to a minute of noise match by about 2.2.
_WEAK_MATCH, _CLEAR_MATCH = 2.6, 3.2
_FAINT, _FAINT_MATCH = 0.02, 3.6  # nats a sample; standard errors
_MATCH_BEATS, _ENOUGH_BEATS = 13, 25
_SHAPES = 4
# Set on the simulator. The principal components take some of the noise with them.
_NOISE_SHARE, _SHAPE_SHARE = 1.4, 0.04
_TEMPERATURES = (0.05, 10.0)

_refit: Callable[..., bcg.Template] = compiled(bcg.Template.fit)


@dataclass(frozen=True)
class Window:
    """Times are seconds from the start of the recording, and mark the template's first lag."""

    y: Samples  # whitened, with its margins
    weights: Samples
    origin: float  # the time of y[0]
    estimate: bcg.BeatEstimate

    @property
    def places(self) -> np.ndarray:
        times = np.asarray(self.estimate.times)
        return np.rint(times[np.isfinite(times)] * RATE).astype(int)

    def cycles(self) -> tuple[np.ndarray, np.ndarray]:
        """The signal after each beat, and the precision of each sample: zero if it is not seen."""
        variance = np.asarray(self.estimate.template.variance)
        places = self.places[:, None] + np.arange(len(variance))
        own = places < np.append(self.places[1:], len(self.y))[:, None]
        places = np.minimum(places, len(self.y) - 1)
        return self.y[places], own * self.weights[places] / variance


def open_window(screened: Screened, span: slice) -> Window:
    mask = screened.flags[span] == 0
    y, trust = _whitened(screened.band[span] * screened.gain[span], mask)
    weights = mask * np.minimum(trust, screened.trust[span]) ** 2
    margins = (_MARGIN, LENGTH + _MARGIN - len(y))
    y, weights = np.pad(y, margins), np.pad(weights, margins)
    estimate = jax.device_get(bcg.estimate_beats(jnp.asarray(y), RATE, jnp.asarray(weights)))
    return Window(y, weights, (span.start - _MARGIN) / RATE, estimate)


def _autocovariance(x: Samples, lags: int) -> np.ndarray:
    return np.array([x[lag:] @ x[: len(x) - lag] for lag in range(lags + 1)])


def _whitening_filter(x: Samples) -> np.ndarray:
    lagged = _autocovariance(x, _ORDER)
    lagged[0] *= 1 + _FLOOR
    return np.append(1, -linalg.solve_toeplitz(lagged[:-1], lagged[1:]))


def _whitened(x: Samples, mask: np.ndarray) -> tuple[Samples, Samples]:
    """With loud stretches turned down, and by what factor in power."""
    y = lfilter(_whitening_filter(x * mask), 1, x)
    loudness = np.sqrt(np.maximum(ndimage.uniform_filter1d(y**2, RATE), 0))
    excess = np.maximum(loudness / np.quantile(loudness[mask], 0.75), 1)
    y /= excess
    return y * mask / np.sqrt(np.mean(y[mask] ** 2)), excess**-2


def with_white_residuals(window: Window) -> Window:
    """Filtered so that what the template leaves is white, which the likelihood assumes."""
    cycles, precision = window.cycles()
    residuals = (cycles - np.asarray(window.estimate.template.mean)) * np.sqrt(precision)
    y = lfilter(_whitening_filter(residuals.ravel()), 1, window.y)
    y /= np.sqrt(np.average(y**2, weights=window.weights))
    template = _refit(y, RATE, window.estimate.times, window.weights)
    return replace(window, y=y, estimate=replace(window.estimate, template=template))


def anchor(window: Window, band: Samples) -> float:
    """The seconds from the template's first lag to the largest deflection of the mean beat."""
    starts = window.places + round(window.origin * RATE)
    places = starts[:, None] + np.arange(-1, round(float(window.estimate.prior.mean) * RATE) + 1)
    weights = window.weights[np.clip(places - round(window.origin * RATE), 0, len(window.y) - 1)]
    wave = np.abs(np.sum(band[np.clip(places, 0, len(band) - 1)] * weights, axis=0))
    peak = wave[1:-1].argmax()
    before, top, after = wave[peak : peak + 3]
    between = (after - before) / (4 * top - 2 * (before + after)) if top > max(before, after) else 0
    return float(peak + between) / RATE


def heartbeat_present(window: Window, samples: int) -> Bool[np.ndarray, " samples"]:
    """Where a run of cycles match each other better than cycles fitted to noise do."""
    z = matches(window)
    places, z = window.places[np.isfinite(z)], z[np.isfinite(z)]
    if len(z) < 5:
        return np.zeros(samples, bool)
    z /= (np.count_nonzero(window.weights) / LENGTH) ** 0.2
    z *= min(len(z) / _ENOUGH_BEATS, 1) ** 0.4  # The search fits a few cycles of noise well.
    # With so little evidence more starts were tried, and a short run could be their luck.
    if window.estimate.evidence < _FAINT * window.weights.sum() and np.median(z) < _FAINT_MATCH:
        return np.zeros(samples, bool)
    good = ndimage.median_filter(z, _MATCH_BEATS, mode="mirror") > _WEAK_MATCH
    for (run,) in ndimage.find_objects(ndimage.label(good)[0]):
        good[run] = len(z[run]) >= min(_MATCH_BEATS, len(z)) and np.median(z[run]) > _CLEAR_MATCH
    return good[np.maximum(np.searchsorted(places, _MARGIN + np.arange(samples), "right") - 1, 0)]


def matches(window: Window) -> Float[np.ndarray, " beats"]:
    """How well each cycle matches the mean of the others, in standard errors; NaN if unseen."""
    cycles, precision = window.cycles()
    seen = precision > 0
    others = ((cycles * seen).sum(axis=0) - cycles) / np.maximum(seen.sum(axis=0) - 1, 1)
    products = cycles * others * precision
    with np.errstate(invalid="ignore", divide="ignore"):
        level = np.sum(cycles**2 * precision, axis=1) / seen.sum(axis=1)
        z = products.sum(axis=1) / np.sqrt(level * np.sum(others**2 * precision, axis=1))
    # Samples that whitening left correlated, as at a low rate or in a hum, agree more by chance.
    lagged = _autocovariance(window.y, RATE // 8)
    z /= np.sqrt(2 * np.sum((lagged / lagged[0]) ** 2) - 1)
    return np.where(seen.sum(axis=1) > window.estimate.prior.mean * RATE / 2, z, np.nan)


def temperature(window: Window) -> float:
    """The variance that a beat's time has in truth, over what the likelihood gives it.

    The likelihood takes all the scatter about the template for white noise. But part of it is the
    waveform changing in height and width, which spans a few principal components and mistimes a
    beat little; and the rest may be coloured. So this is a sandwich estimate from that rest.
    """
    cycles, precision = window.cycles()
    mean, weight = np.asarray(window.estimate.template.mean), precision.mean(axis=0)
    slope = np.gradient(resample_poly(mean, 8, 1))[::8]
    seen = (precision > 0) & (mean != 0)
    if not seen.any():
        return 1.0
    rows = precision.sum(axis=1) > 0
    residuals = ((cycles - mean) * seen)[rows]
    axes = np.linalg.svd(residuals, full_matrices=False)[2][: min(_SHAPES, len(residuals) // 8)]
    rest = residuals - residuals @ axes.T @ axes
    gain = np.abs(np.fft.rfft(slope * weight)) ** 2
    noise, scatter = (np.sum(np.abs(np.fft.rfft(x)) ** 2 @ gain) for x in (rest, residuals))
    scale = 2 / len(mean) / seen.sum() / (slope**2 @ weight)
    mistiming = _NOISE_SHARE * noise + _SHAPE_SHARE * (scatter - noise)
    return float(np.clip(scale * mistiming, *_TEMPERATURES))


def draw(window: Window, key: Array, chains: int, draws: int) -> bcg.BeatDraws:
    """Times count from the window's origin."""
    window = with_white_residuals(window)
    fine = jnp.asarray(resample_poly(window.y, _OVERSAMPLING, 1))
    weights = jnp.asarray(np.repeat(window.weights, _OVERSAMPLING))
    heat = jnp.asarray(temperature(window))
    return jax.device_get(_draw(key, window.estimate, fine, weights, heat, chains, draws))


@compiled
def _draw(
    key: Array,
    start: bcg.BeatEstimate,
    y: Array,
    weights: Array,
    heat: Array,
    chains: int,
    draws: int,
) -> bcg.BeatDraws:
    rate = RATE * _OVERSAMPLING
    scores = bcg.IntervalScores.of(
        start.template, y, rate, weights, oversampling=_OVERSAMPLING, temperature=heat
    )
    given = start.times, start.prior, len(y) / rate, scores
    return bcg.sample_beats(key, *given, chains=chains, draws=draws)
