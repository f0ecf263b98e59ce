"""What a window says, and how surely: reflection coefficients and band powers."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, special, stats

from jaxssm import lattice
from jaxssm.workflows.spindles._settings import BROAD_BAND, ORDER, WINDOW, Setting

_STRETCH = 8  # window lengths, over which a channel is judged to be drowned
_LOUD = 4  # times the power of its quiet stretches
_BLOCK = 2048  # windows filtered at once: one compiled shape, and bounded memory


class Description(NamedTuple):
    """One channel's part of the fields of `Windows` that have these names."""

    features: lattice.Features
    power: Float[np.ndarray, " windows"]
    share: Float[np.ndarray, " windows"]
    drowned: Bool[np.ndarray, " windows"]


def lattice_features(
    segments: Float[np.ndarray, "windows samples"], order: int
) -> tuple[lattice.Features, Float[np.ndarray, " windows"]]:
    """Each segment's features about its own mean, and the probability that it is not white."""
    parts = []
    for first in range(0, len(segments), _BLOCK):
        block = segments[first : first + _BLOCK]
        block = np.where(np.ptp(block, axis=1)[:, None] > 0, block - block.mean(axis=1)[:, None], 0)
        parts.append(_filter_block(np.pad(block, ((0, _BLOCK - len(block)), (0, 0))), order))
    return jax.tree.map(lambda *x: np.concatenate(x)[: len(segments)], *parts)


@jax.jit(static_argnames="order")
def _filter_block(block: jax.Array, order: int) -> tuple[lattice.Features, jax.Array]:
    found = lattice.reflections(block, order)
    return found.fisher(), found.probability


def describe(
    segments: Float[np.ndarray, "windows samples"],
    sigma: Float[np.ndarray, " windows"],
    broad: Float[np.ndarray, " windows"],
    observed: Bool[np.ndarray, " windows"],
    setting: Setting,
    band: tuple[float, float],
) -> Description:
    """One channel's windows, given their powers in the spindle band and in the broad band."""
    found, colored = lattice_features(segments, ORDER)
    observed = observed & found.observed & (sigma > 0) & (broad > 0)
    sigma, broad = np.where(observed, sigma, 1), np.where(observed, broad, 1)
    drowned = _drowned(observed, colored, broad, _STRETCH * setting.phases + 1)
    typical = observed & ~drowned if observed.any() else ~observed
    power, share = sigma / np.median(sigma[typical]), sigma / broad
    means, variances, log_weight = map(np.asarray, (found.means, found.variances, found.log_weight))
    if setting.adapted:
        rest = np.maximum(broad - sigma, sigma / 100)
        logs = np.log(np.column_stack([power, share]))
        errors = _log_power_variances(power / (rest / np.median(rest[typical])), share, band)
        means, variances = np.hstack([means, logs]), np.hstack([variances, errors])
        center = np.median(means[typical], axis=0)
        scale = stats.median_abs_deviation(means[typical], scale="normal")
        scale = np.maximum(scale, np.sqrt(np.median(variances[typical], axis=0)) / 2)
        means, variances = (means - center) / scale, variances / scale**2
        # Noise may have any power, so its two band features get a wide, heavy-tailed density.
        reference = stats.cauchy.logpdf(means[:, ORDER:], scale=2).sum(axis=1)
        log_weight = log_weight - np.log(scale[:ORDER]).sum() - reference
        # One window cannot rule out a nearly white rhythm, and states would be spent on it.
        log_weight = np.where(drowned, -np.inf, log_weight)
    features = lattice.Features(means, variances, log_weight, observed)  # type: ignore[arg-type]
    return Description(features, observed * power, observed * share, drowned)


def _drowned(
    observed: Bool[np.ndarray, " windows"],
    colored: Float[np.ndarray, " windows"],
    broad: Float[np.ndarray, " windows"],
    span: int,
) -> Bool[np.ndarray, " windows"]:
    """The stretches that are mostly white, and far louder than the channel's quiet ones."""
    drowned = np.zeros(len(observed), bool)
    if observed.any():
        color = ndimage.uniform_filter1d(colored[observed], span)
        level = ndimage.median_filter(broad[observed], span)
        drowned[observed] = (color < 0.5) & (level > _LOUD * np.percentile(level, 10))
    return drowned


def _log_power_variances(
    contrast: Float[np.ndarray, " windows"],
    share: Float[np.ndarray, " windows"],
    band: tuple[float, float],
) -> Float[np.ndarray, "windows 2"]:
    """The sampling variances of log power and log share, for a rhythm in Gaussian background.

    `contrast` is the band's power over the background's; the more, the surer the estimate.
    """
    background = 1 / np.maximum(contrast, 1)
    inside = special.polygamma(1, (band[1] - band[0]) * WINDOW + 1) * background * (2 - background)
    outside = special.polygamma(1, (band[0] - BROAD_BAND[0]) * WINDOW + 1)
    return np.column_stack([inside, (1 - np.minimum(share, 0.9)) ** 2 * (inside + outside)])
