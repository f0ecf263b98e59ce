"""A person's usual blink. A few channels cannot tell it from the brain by place, but can by shape.

One size for each blink takes far less of the brain with it than a free time course does.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm.numerics.signals import (
    Timeline,
    moving_max,
    moving_mean,
    quantile,
    ramp,
    ratio,
    robust_sd,
    spectrum_of,
)

_BEFORE, _AFTER, _APART = 7, 13, 5  # frames: around a blink's peak, and between two blinks
_BAND = (0.1, 30.0)  # Hz
_SIZES = (0.25, 0.45), (5.0, 3.0)  # times the usual blink: too small to be one, and too large
_CLEAR = 3.0, 4.5  # standard errors
_FEWEST = 3, 8  # blinks. The mean of so few is mostly the brain's.


def mean_blink(
    spectrum: Array, peaks: Float[Array, " size"], seen: Array, time: Timeline
) -> Float[Array, " lags"]:
    """Of a course, at the `peaks` that are 1. One beside a knock counts for less."""
    y, lags = time.series(spectrum, _BAND), np.arange(-_BEFORE * time.frame, _AFTER * time.frame)
    reach = _AFTER * time.frame
    power = moving_mean(y**2, reach) - moving_mean(y, reach) ** 2
    weights = peaks * moving_mean(seen, _BEFORE * time.frame) ** 8
    weights = ratio(weights, jnp.maximum(power, quantile(power, peaks, 0.5)))
    mean = jnp.fft.irfft(jnp.fft.rfft(y) * jnp.fft.rfft(ratio(weights, weights.sum())).conj())[lags]
    way = np.linspace(0, 1, len(lags), dtype=y.dtype)
    mean -= mean[: time.frame].mean() * (1 - way) + mean[-2 * time.frame :].mean() * way
    taper = np.sin(np.pi / 2 * np.minimum(8 * way, 3 - 3 * way).clip(0, 1)) ** 2
    return mean * taper * ramp(peaks.sum(), *_FEWEST)


def usual_blinks(
    blink: Float[Array, " lags"], spectrum: Array, precision: Array, seen: Array, time: Timeline
) -> tuple[Array, Float[Array, " frames"], Float[Array, ""]]:
    """The spectrum of a course's blinks, 1 where they are, and their evidence in nats.

    They are found by a matched filter, for which `precision` is the background's.
    """
    shape = jnp.roll(jnp.pad(blink, (0, time.size - len(blink))), -_BEFORE * time.frame)
    shape = jnp.fft.rfft(shape)
    match = shape.conj() * precision
    sizes = time.series(match * spectrum)
    sizes = ratio(sizes, 2 * jnp.sum((match * shape).real) / time.size)
    tops = moving_max(jnp.maximum(sizes, 0), _APART * time.frame)
    # A peak is shared by the samples around it, which places it between them.
    shares = ramp(ratio(sizes, tops), 0.85, 1.0)
    shares /= jnp.maximum(moving_mean(shares, time.frame) * (2 * time.frame + 1), 1)
    clear = ratio(tops, robust_sd(sizes, seen))
    shares *= seen * ramp(clear, *_CLEAR) * ramp(tops, *_SIZES[0]) * ramp(tops, *_SIZES[1])
    on = jnp.minimum(moving_mean(time.framed(shares).sum(axis=1), 3) * 7, 1)
    return shape * spectrum_of(shares * tops), on, shares @ clear**2 / 2
