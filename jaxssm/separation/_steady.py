"""The background and the steady sources, and the variational bound on their evidence.

    S(f) = U⁻¹·[diag(g(f)) + Σ_k w_k·w_kᵀ·s_k(f)]·U⁻ᵀ
    log p(y | w) = −Σ_f counts(f)·[log|2π·S(f)| + tr S(f)⁻¹·cross(f)]

Each g is a positive sum of curves that have no narrow peak, and each s is the spectrum of a damped
rotation. As in Chiappa and Barber (2007), a pattern has the prior w_k ~ N(0, τ_k·I), with τ_k
learnt, and the posterior is q(w)·q(x). Putting a slot in use has a prior cost too.
"""

from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxssm.numerics import slogdet, solve, solve_triangular, triangularize, whitener
from jaxssm.numerics.signals import interpolated
from jaxssm.separation._band import unfiltered
from jaxssm.separation._spectra import Bins, CrossSpectra, bins_of, blurred_hertz, roots_of

_NOISE_FLOOR = 1e-3  # of the background at 20 Hz


class Steady(eqx.Module):
    """The slots hold hums, then rhythms, then drifts. One that is not in use has no pattern."""

    CURVES: ClassVar[int] = 17

    unmixing: Float[Array, "channels channels"]  # U
    weights: Float[Array, "channels curves"]  # of `curves`, in each direction
    slope_costs: Float[Array, " channels"]  # in nats, for each factor of e in g(0) / g(20 Hz)
    response: Float[Array, " bins"]  # the log of the power that the recording's filter passes
    patterns: Float[Array, "channels slots"]  # the mean of q(w)
    variances: Float[Array, "channels slots"]  # of q(w)
    frequencies: Float[Array, " slots"]
    widths: Float[Array, " slots"]  # in full, at half power
    limits: Float[Array, "4 slots"]  # the least and greatest frequency, and likewise the width
    active: Float[Array, " slots"]
    evidence: Float[Array, " slots"]
    counts: tuple[int, ...] = eqx.field(static=True)  # of the slots of each of the three
    sfreq: float = eqx.field(static=True)
    supplies: tuple[float, ...] = eqx.field(static=True)
    background: str = eqx.field(static=True, default="aperiodic")
    noise: str = eqx.field(static=True, default="full")

    @property
    def bins(self) -> Bins:
        return bins_of(self.sfreq, self.supplies)

    @property
    def groups(self) -> np.ndarray:
        """0 for each hum's slot, 1 for a rhythm's and 2 for a drift's."""
        return np.repeat(np.arange(3), self.counts)

    @property
    def hums(self) -> slice:
        return slice(self.counts[0])

    @property
    def rhythms(self) -> slice:
        return slice(self.counts[0], self.counts[0] + self.counts[1])

    @property
    def waves(self) -> slice:
        """The rhythms and the drifts."""
        return slice(self.counts[0], None)

    @property
    def mixing(self) -> Float[Array, "channels slots"]:
        return solve(self.unmixing, self.patterns)

    @property
    def floor(self) -> Float[Array, " channels"]:
        """White noise in each direction. A burst is never judged against less."""
        return self.weights @ (_NOISE_FLOOR * curves(np.array([20.0], self.weights.dtype), np)[0])

    def spectra(self, hertz: ArrayLike) -> tuple[Array, Array]:
        """g and s, each with the frequencies first."""
        hertz = jnp.asarray(hertz, self.weights.dtype)
        sources = density(hertz, self.frequencies, self.widths, self.sfreq)
        return curves(hertz) @ self.weights.T, sources

    def background_at(self, hertz: Any) -> np.ndarray:
        """g on the host."""
        return np.inner(curves(hertz, np), np.asarray(self.weights))

    def passed(self, hertz: np.ndarray) -> Array:
        return jnp.exp(interpolated(self.response, self.bins.hertz, hertz))


class Data(NamedTuple):
    """Cross-spectra as they were before the recording's filter."""

    roots: Float[Array, "bins channels channels"]
    counts: Float[Array, " bins"]
    resolution: Float[Array, ""]


class Posterior(NamedTuple):
    """q(x) for the columns of `Data.roots`. Sources are in units of their prior deviation."""

    means: Float[Array, "bins slots channels"]
    cov: Float[Array, "bins slots slots"]
    errors: Float[Array, "bins channels channels"]  # the data less the sources, in U's directions
    background: Float[Array, "bins channels"]
    shapes: Float[Array, "bins slots"]
    bound: Float[Array, ""]
    evidence: Float[Array, " slots"]  # what the bound would lose without each, all else unchanged


def curves(hertz: Any, xp: ModuleType = jnp) -> Float[Array, "frequencies curves"]:
    """Power laws that level off under 1.5 Hz, later knees, and the wide humps of steady muscle."""
    hertz, octaves = hertz[:, None], xp.log2(xp.maximum(hertz[:, None], 1e-3))
    ranges = (0, 0.5, 1, 2, 3), (4, 12, 36, 100), np.r_[4.5:8:0.5]
    exponents, knees, tops = (np.array(x, hertz.dtype) for x in ranges)
    laws = (1 + (hertz / 1.5) ** 2) ** (-exponents / 2)
    rise = (hertz**2 + 1) / (hertz**2 + 25**2)
    humps = xp.exp(-(((octaves - tops) / 0.45) ** 2)) + 1e-6
    return xp.hstack([laws, 1 / (1 + (hertz / knees) ** 3), rise, humps])


def slope_ends(dtype: np.dtype) -> Float[np.ndarray, "2 curves"]:
    """Each curve at 0 Hz, and what is left of that at 20 Hz."""
    return np.minimum.accumulate(curves(np.array([0, 20], dtype), np))


def density(hertz: Any, peaks: Any, widths: Any, sfreq: float, xp: ModuleType = jnp) -> Array:
    """The spectra of damped rotations of unit variance, as (frequencies, peaks)."""
    loss = -xp.expm1(-np.pi / sfreq * widths)
    sides = hertz[:, None] + xp.stack([peaks, -peaks])[:, None]
    distances = 4 * (1 - loss) * xp.sin(np.pi / sfreq * sides) ** 2
    return xp.mean(loss * (2 - loss) / (loss**2 + distances), axis=0)


def measured(bins: Bins, peaks: Array, widths: Array, resolution: Array, sfreq: float) -> Array:
    """`density` as the bins would measure it: a Lorentzian, mixed with the window's own shape."""
    hertz, blur = bins.hertz.astype(peaks.dtype), bins.widths.astype(peaks.dtype)[:, None]
    window = jnp.sqrt((1.41 * resolution) ** 2 + (0.68 * blur) ** 2)
    total = 0.5346 * widths + jnp.sqrt(0.2166 * widths**2 + window**2)  # Voigt's width
    offsets = hertz[:, None] - jnp.stack([peaks, sfreq - peaks])[:, None]
    core = jnp.exp2(-4 * (offsets / total) ** 2) * 0.9394 / total
    lobes = 0.034 / resolution / (30 + jnp.minimum(jnp.abs(offsets) / resolution, 1e3) ** 6)
    loss = -jnp.expm1(-np.pi / sfreq * total)
    sides = hertz[:, None] + jnp.stack([peaks, -peaks])[:, None]
    tails = loss * (2 - loss) / (loss**2 + 4 * (1 - loss) * jnp.sin(np.pi / sfreq * sides) ** 2)
    share = widths / total
    peaked = jnp.mean(share * tails + (1 - share) * sfreq * (core + lobes), axis=0)
    drifts = density(blurred_hertz(bins, resolution), 0 * peaks, widths, sfreq)
    return jnp.where(peaks > 0, peaked, drifts)


def seen_through(steady: Steady) -> Float[np.ndarray, "bins slots"]:
    """Each slot's spectrum on the host, about as the bins measure it."""
    widths = np.hypot(steady.widths, np.maximum(steady.bins.widths, 0.3)[:, None] / 2)
    return np.asarray(density(steady.bins.hertz, steady.frequencies, widths, steady.sfreq, np))


def regress(patterns: Array, background: Array, shapes: Array, extra: ArrayLike = 0) -> tuple:
    """In one bin: the whitened patterns V, and what `whitener` gives of VᵀV + diag(1 + extra)."""
    white = patterns * jnp.sqrt(shapes) * jax.lax.rsqrt(background)[:, None]
    gram = white.T @ white
    rounding = 8 * jnp.finfo(gram.dtype).eps * jax.lax.stop_gradient(jnp.diag(gram))
    root, log_det = whitener(gram + jnp.diag(1 + extra + rounding))
    return white, root, log_det


def prior_variances(steady: Steady) -> Float[Array, " slots"]:
    """The τ that maximise the bound."""
    return jnp.where(steady.active > 0, jnp.mean(steady.patterns**2 + steady.variances, 0), 1)


def infer(steady: Steady, data: Data, costs: Float[Array, " slots"]) -> Posterior:
    """`costs` are minus the log prior odds of each slot's being in use."""
    bins, channels = steady.bins, len(steady.unmixing)
    background = curves(blurred_hertz(bins, data.resolution)) @ steady.weights.T
    shapes = measured(bins, steady.frequencies, steady.widths, data.resolution, steady.sfreq)
    fluctuation = shapes * (1 / background @ steady.variances)
    in_each_bin = jax.vmap(regress, (None, 0, 0, 0))
    white, root, log_det = in_each_bin(steady.patterns, background, shapes, fluctuation)
    seen = steady.unmixing @ data.roots * jax.lax.rsqrt(background)[..., None]
    cov, means = root.mT @ root, root.mT @ (root @ (white.mT @ seen))
    errors, power = seen - white @ means, jnp.sum(means**2, axis=2)
    # The misfit is summed from residuals, since a difference of totals would cancel in float32.
    misfit = jnp.sum(errors**2, axis=(1, 2)) + jnp.sum(power * (1 + fluctuation), axis=1)
    volume = jnp.log(2 * np.pi * background).sum(axis=1) + log_det + channels * steady.response
    volume -= 2 * slogdet(steady.unmixing)[1]
    ratios = jnp.where(steady.active > 0, steady.variances / prior_variances(steady), 1)
    prices = steady.active * costs - jnp.log(ratios).sum(axis=0) / 2
    high, low = jnp.log(slope_ends(cov.dtype) @ steady.weights.T) @ steady.slope_costs
    unknown = jnp.diagonal(cov, axis1=1, axis2=2)
    bound = -data.counts @ (volume + misfit) - prices.sum() - (high - low)
    evidence = data.counts @ (power / unknown + jnp.log(unknown)) - prices
    errors *= jnp.sqrt(background)[..., None]
    return Posterior(means, cov, errors, background, shapes, bound, evidence)


def data_of(steady: Steady, spectra: CrossSpectra, empty: Array) -> Data:
    cross, counts, resolution = unfiltered(steady.bins, spectra, steady.response, empty)
    return Data(roots_of(cross), counts, resolution)


def noise_roots(steady: Steady) -> Float[Array, "bins channels channels"]:
    """What whitens the background, rhythms and drifts at each bin's frequency."""

    # A drift can be a million times the background, which float32 would lose in a covariance.
    def root(background: Array, shapes: Array, response: Array) -> Array:
        own = jnp.sqrt(jnp.exp(response) * background + steady.floor)
        waves = (steady.patterns * jnp.exp(response / 2) * jnp.sqrt(shapes))[:, steady.waves]
        factor = triangularize(jnp.hstack([waves, jnp.diag(own)]))
        return solve_triangular(factor, steady.unmixing, lower=True)

    return jax.vmap(root)(*steady.spectra(steady.bins.hertz), steady.response)


def autoregression(
    spectra: Any, angles: np.ndarray, shares: np.ndarray, order: int, xp: Any = jnp
) -> tuple:
    """Each row's best predictor, and the variance that it leaves. `shares` weigh the `angles`."""
    lags = np.arange(order + 1)
    basis = shares[:, None] * np.cos(np.outer(angles, lags))
    basis[:, 0] *= 1 + 8 * np.finfo(spectra.dtype).eps
    covs = spectra @ basis.astype(spectra.dtype)
    system = covs[:, np.abs(lags[1:, None] - lags[1:])], covs[:, 1:, None]
    predictors = (np.linalg.solve if xp is np else jax.vmap(solve))(*system)[..., 0]
    return predictors, covs[:, 0] - xp.sum(predictors * covs[:, 1:], axis=1)
