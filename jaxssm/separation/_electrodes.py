"""What a recording shows of its electrodes: which are bad, and how the others can stand in."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.numerics import brief_stage, compiled, psd_solve, whitener
from jaxssm.numerics.signals import (
    EEG_BAND,
    Timeline,
    mean_of,
    moving_mean,
    quantile,
    ratio,
    robust_sd,
)
from jaxssm.separation._head import (
    FEWEST_PLACES,
    Head,
    band_gains,
    directions_of,
    fields_of,
    orthonormal,
)
from jaxssm.separation._intake import Sensors
from jaxssm.separation._settings import Settings

FEWEST_TO_REPAIR = 4  # good channels of the same type

_OTHER_UNIT = 1000  # times the usual size
# A channel has the wrong gain if its whole size passes the limit for noise, times one of these:
# against a usual channel, or against its largest neighbour.
_GAIN, _STEEPEST = 4, 1.5
_AGREEMENT = 0.25  # the least correlation between how near two electrodes are, and how alike
_DENSE = 48  # electrodes
_QUIET_FRAMES = 5  # that are judged together
_RIDGE = 1e-4


@brief_stage
def fit_head(
    sensors: Sensors,
    spectrum: Array,
    lineless: Array,
    seen: Array,
    places: Array,
    types: Array,
    settings: Settings,
    time: Timeline,
) -> tuple[Head, Array, Array]:
    """With each electrode's direction, and the size of each channel's EEG."""
    seen, low, eye = time.framed(seen).min(axis=1), time.slowed(4), np.eye(len(types), dtype=bool)
    gains = jnp.multiply(*band_gains(time.hertz(spectrum)))[:, None]
    bands = time.framed(time.series(spectrum * gains))[..., :: -(-time.frame // 4)]
    quiet = lax.map(lambda band: _at_rest(band, seen, sensors.empty), bands)

    y = low.series(lineless, EEG_BAND)[:, ::2]
    seen, (ends, directions, known) = jnp.repeat(seen, low.frame)[::2], directions_of(places)
    same = types[:, None] == types
    units = sensors.scale / quantile(sensors.scale, same, 0.5)
    foreign = jnp.abs(jnp.log(units)) > np.log(_OTHER_UNIT).item()
    units = jnp.where(foreign, 1, units)
    y *= units[:, None]
    cov = ratio(y * seen @ y.T, seen.sum())

    # Whatever the reference, one channel must not follow from the sum of the others.
    unknown = jnp.diag(cov).mean() * (same + sensors.empty) + 10 * _RIDGE * cov * eye
    sizes = robust_sd(y, seen)
    usual = quantile(sizes, same, 0.5)
    # Among electrodes with places, one that has none may well not be on the scalp.
    mapped = 2 * jnp.sum(same & known, axis=1) > same.sum(axis=1)
    # The denser the cap, the less is lost by estimating a channel.
    limit = jnp.sqrt(_DENSE / jnp.maximum(jnp.sum(same & known, axis=1), _DENSE)).astype(y.dtype)
    limit *= settings.electrode_noise / settings.strength
    scalp = ~foreign & (known | ~mapped)
    nearest = lax.top_k(directions @ directions.T * known - 3 * eye, min(3, len(eye)))[1]
    beside = jnp.clip(_STEEPEST * sizes[nearest].max(axis=1), 2 * usual, _GAIN * usual)
    gained = ratio(sizes, jnp.where(mapped, ratio(beside, usual), _GAIN))

    def judge(bad: Array, _: None) -> tuple[Array, None]:
        precision = psd_solve(cov + unknown + 1e4 * bad * cov * eye, jnp.asarray(eye, y.dtype))
        own = robust_sd(precision @ y / jnp.diag(precision)[:, None], seen)
        return bad | (scalp & (own**2 + gained**2 > limit * usual**2)), None

    # Failing electrodes may share their noise, so one that is bad cannot vouch for another.
    bad = lax.scan(judge, jnp.zeros_like(scalp), length=2)[0]
    # A device's lines may hide the head in one of these.
    covs = jnp.concatenate([quiet, cov[None]])
    agreeing = jax.vmap(_agrees, (0, None, None))(covs, directions, known & ~bad).any()
    agreeing |= places.ndim == 3
    placed = (known & scalp & ~bad & agreeing).astype(y.dtype)

    eyes, fields = fields_of(ends, placed)
    prior = _prior(fields, placed)
    # Without places the data must say. A bad channel's noise makes them unsure, so it is shrunk.
    shrunk = ratio(1, jnp.where(bad, sizes, usual))
    measured = cov * jnp.outer(shrunk, shrunk) + 0.1 * eye.astype(y.dtype)
    noise = _noise(jnp.where(mapped[:, None] & agreeing, prior, measured), same & scalp, bad)

    gone = sensors.empty / units[:, None]
    inside = eye - gone @ psd_solve(gone.T @ gone + _RIDGE / 10 * eye.astype(y.dtype), gone.T)
    matrices = (x * units / units[:, None] for x in (inside @ noise, inside))
    bases = orthonormal(fields * placed), orthonormal(eyes * placed)[:, 0]
    head = Head(units, placed, *bases, bad.astype(y.dtype), *matrices, quiet)  # type: ignore[call-arg]
    return head, directions, sizes / units


@compiled
def noise_by_place(places: Any, bad: Any) -> Float[Array, "channels channels"]:
    """From the channels to what each bad one has beyond what a head would give it."""
    ends, _, known = directions_of(places)
    placed = (known & ~bad).astype(places.dtype)
    return _noise(_prior(fields_of(ends, placed)[1], placed), jnp.outer(known, known), bad)


def _prior(fields: Array, placed: Array) -> Array:
    """The covariance of random dipoles, with any reference and a little noise."""
    cov = jnp.einsum("adc,ade->ce", fields, fields)
    return (
        ratio(cov, mean_of(jnp.diag(cov), placed)) + 10 + 0.02 * jnp.eye(len(cov), dtype=cov.dtype)
    )


def _at_rest(y: Float[Array, "channels frames frame"], seen: Array, empty: Array) -> Array:
    """The covariance of the quieter frames. They are judged anew against each estimate."""
    seen = seen.reshape(-1, _QUIET_FRAMES).mean(axis=1)
    y, eye = y.reshape(len(y), len(seen), -1), jnp.eye(len(y), dtype=y.dtype)

    def refit(cov: Array, _: None) -> tuple[Array, None]:
        power = moving_mean(jnp.sum(jnp.tensordot(whitener(cov)[0], y, 1) ** 2, axis=(0, 2)), 1)
        weights = seen / (1 + ratio(power, 1.6 * quantile(power, seen, 0.25)) ** 6)
        cov = jnp.tensordot(y * weights[:, None], y, ((1, 2), (1, 2)))
        cov = ratio(cov, weights.sum() * y.shape[2])
        return cov + (jnp.diag(cov).mean() + 1e-12) * (empty + _RIDGE * eye), None

    return lax.scan(refit, eye, length=4)[0]


def _agrees(cov: Array, directions: Array, known: Array) -> Array:
    """Whether neighbours are alike, as they are unless the places belong to other channels."""

    def correlations(cov: Array) -> Array:
        return ratio(cov, jnp.sqrt(jnp.outer(jnp.diag(cov), jnp.diag(cov))))

    centering = jnp.diag(known) - ratio(jnp.outer(known, known), known.sum()).astype(cov.dtype)
    pairs = (jnp.outer(known, known) & ~np.eye(len(cov), dtype=bool)).ravel()
    both = jnp.stack(
        [correlations(centering @ correlations(cov) @ centering), directions @ directions.T]
    )
    both = both.reshape(2, -1)
    both = pairs * (both - mean_of(both, pairs.astype(cov.dtype))[:, None])
    return (correlations(both @ both.T)[0, 1] > _AGREEMENT) | (known.sum() < FEWEST_PLACES)


def _noise(prior: Array, alike: Bool[Array, "channels channels"], bad: Array) -> Array:
    """Each bad channel less its mean given the good ones. Too many are not to be trusted as bad."""
    good = alike & ~bad
    guesses = psd_solve(prior * (good & good.T), prior * good.T).T
    enough = good.sum(axis=1) >= jnp.maximum(FEWEST_TO_REPAIR, 2.5 * jnp.sum(alike & bad, axis=1))
    return (bad & enough)[:, None] * (jnp.eye(len(bad), dtype=prior.dtype) - guesses)
