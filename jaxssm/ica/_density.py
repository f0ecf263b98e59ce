"""The likelihood. Here time comes last, which makes the sums over it contiguous."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from jaxssm.ica._model import ICA, Mixture
from jaxssm.numerics import slogdet, take

# Fits round off the cusp of |e|^α over this many standard deviations, or line searches stall on it.
SMOOTHING = 0.02


def lagged(signal: Float[Array, "*batch steps"], order: int) -> list[Array]:
    """The signal at lags 0 to `order`, at every step that has a full past."""
    steps = signal.shape[-1]
    return [signal[..., order - lag : steps - lag] for lag in range(order + 1)]


def innovations(model: ICA, y: Float[Array, "channels steps"]) -> Array:
    """Each source's innovations in units of its scale: (sources, steps)."""
    weights = model.unmixing / model.scale[:, None]
    present, *past = lagged(weights @ y, model.order)
    return present - sum(model.autoregression[:, k, None] * h for k, h in enumerate(past))


def log_constants(exponent: Array) -> tuple[Array, Array]:
    """log f(α) and log g(α) of the unit-variance density f · exp(−g |e|^α)."""
    first, third = gammaln(jnp.stack([1 / exponent, 3 / exponent]))
    return jnp.log(exponent / 2) + third / 2 - 1.5 * first, exponent / 2 * (third - first)


@jax.custom_jvp
def _log(x: Array) -> Array:
    """The logarithm of positive numbers. A CPU's is not vectorised in float64, and dominates."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    return jax.lax.platform_dependent(x, cpu=_series_log, default=jnp.log)


def _series_log(x: Array) -> Array:
    """With x = m · 2^k and m near 1, log x = k log 2 + 2 artanh((m − 1) / (m + 1))."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    m = jax.lax.bitcast_convert_type(bits - (k << 52), jnp.float64)
    ratio, series = (m - 1) / (m + 1), jnp.zeros_like(m)
    for odd in range(19, 0, -2):
        series = series * ratio**2 + 1 / odd
    return k.astype(jnp.int32) * np.log(2) + 2 * ratio * series + 0 * x  # NaN must stay NaN.


_log.defjvps(lambda tangent, _, x: tangent / x)


def power(squares: Array, exponent: Array, smoothing: float) -> Array:
    """(squares + smoothing²)^(α/2), with a zero gradient at a cusp."""
    squares = squares + smoothing**2
    if smoothing:
        return jnp.exp(exponent / 2 * _log(squares))
    zero = squares == 0
    return jnp.where(zero, 0, jnp.exp(exponent / 2 * jnp.log(jnp.where(zero, 1, squares))))


def constants(model: ICA) -> tuple[Float[Array, "*batch"], Float[Array, "*batch sources"]]:
    """c and g, where the mean log-likelihood of a step is c − g · `moments`."""
    log_f, log_g = log_constants(model.exponent)
    log_det = jnp.vectorize(lambda matrix: slogdet(matrix)[1], signature="(n,n)->()")
    return log_det(model.unmixing) + jnp.sum(log_f - jnp.log(model.scale), axis=-1), jnp.exp(log_g)


def moments(
    model: ICA, y: Float[Array, "channels steps"], smoothing: float = SMOOTHING
) -> Float[Array, " sources"]:
    """The mean of |e|^α over each source's innovations."""
    squares = innovations(model, y) ** 2
    if model.floor is not None:
        gains = jnp.sum(model.unmixing**2, axis=1) * jnp.sum(model.autoregression**2, axis=1)
        squares += (model.floor * gains / model.scale**2)[:, None]
    return jnp.mean(power(squares, model.exponent[:, None], smoothing), axis=1)


def regime_scores(
    mixture: Mixture, epochs: Float[Array, "epochs channels steps"], labels: Int[Array, " epochs"]
) -> Float[Array, "epochs regimes"]:
    """log p(epoch, regime | the class in `labels`), as a mean over steps."""
    steps = epochs.shape[-1] - mixture.regimes.order
    normalizer, g = constants(mixture.regimes)
    chosen = take(mixture.regimes, labels)
    energies = jnp.sum(g[labels] * jax.vmap(jax.vmap(moments, (0, None)))(chosen, epochs), axis=2)
    return (normalizer + mixture.log_weights / steps)[labels] - energies


def scores(
    mixture: Mixture, epochs: Float[Array, "epochs channels steps"], labels: Int[Array, " epochs"]
) -> Float[Array, " epochs"]:
    """log p(epoch | the class in `labels`), as a mean over steps."""
    joint = regime_scores(mixture, epochs, labels)
    if joint.shape[1] == 1:
        return joint[:, 0]
    steps = epochs.shape[-1] - mixture.regimes.order
    return jax.nn.logsumexp(steps * joint, axis=1) / steps


def all_regime_scores(
    mixture: Mixture, epochs: Float[Array, "epochs channels steps"]
) -> Float[Array, "epochs classes regimes"]:
    def under(label: Array) -> Array:
        return regime_scores(mixture, epochs, jnp.full(len(epochs), label))

    return jax.lax.map(under, jnp.arange(len(mixture.log_weights))).swapaxes(0, 1)
