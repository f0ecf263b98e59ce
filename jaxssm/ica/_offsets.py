"""Unconstrained coordinates around a model, in which the likelihood is about equally curved.

An optimiser needs few steps in them, and a penalty on their size means the same whatever the units.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Float

from jaxssm.ica._density import lagged
from jaxssm.ica._model import ICA, Mixture
from jaxssm.numerics import take, whitener

_LOWEST, _HIGHEST = 0.5, 8.0  # Exponents outside this range chase single samples.
_EXPONENT_STEP = 3.0


class Offsets(NamedTuple):
    """Moves away from a mixture; zero leaves it as it is.

    The diagonal of `relative` rescales each source, and the rest adds other sources to it. Where
    the mixing is shared, `common` does the latter for every class and regime at once.
    """

    relative: Float[Array, "classes regimes sources sources"]
    common: Float[Array, "sources sources"]
    exponent: Float[Array, "classes regimes sources"]
    autoregression: Float[Array, "classes regimes sources order"]
    weights: Float[Array, "classes regimes"]

    @classmethod
    def zero(cls, mixture: Mixture) -> Self:
        model = mixture.regimes
        leaves = model.unmixing, model.unmixing[0, 0], model.exponent, model.autoregression
        return cls(*map(jnp.zeros_like, (*leaves, mixture.log_weights)))


def lag_covariances(
    unmixing: Float[Array, "sources channels"], epochs: Array, order: int, floor: Array | None
) -> Float[Array, "sources order+1 order+1"]:
    """For each source, the covariance of its values at lags 0 to `order`."""
    lags = jnp.stack(lagged(unmixing @ epochs, order))
    covs = jnp.einsum("jest,kest->sjk", lags, lags) / (lags.shape[1] * lags.shape[3])
    if floor is not None:
        past = jnp.diag(jnp.arange(order + 1) > 0)[None]
        covs += floor * jnp.sum(unmixing**2, axis=1)[:, None, None] * past
    # The ridge keeps a pure tone, which its past predicts exactly, from having no density.
    ridge = jnp.finfo(covs.dtype).eps ** (2 / 3) * covs[:, :1, :1]
    return covs + ridge * jnp.eye(order + 1, dtype=covs.dtype)[None]


def displacer(origin: Mixture, epochs: Array, shared: bool) -> Callable[[Offsets], Mixture]:
    """The function from offsets to the mixture that they reach."""
    model, steps = origin.regimes, epochs.shape[-1]
    eye = jnp.eye(model.scale.shape[-1], dtype=epochs.dtype)[None, None]
    logits = logit(jnp.clip((model.exponent - _LOWEST) / (_HIGHEST - _LOWEST), 1e-6, 1 - 1e-6))
    if model.order:
        first = take(model, (0, 0))
        covs = lag_covariances(first.unmixing, epochs, model.order, first.floor)
        lag_whiteners, _ = jax.vmap(whitener)(covs[:, 1:, 1:])

    def displace(offsets: Offsets) -> Mixture:
        mixed = offsets.common[None, None] if shared else offsets.relative
        exponent = jax.nn.sigmoid(logits + _EXPONENT_STEP * offsets.exponent)
        autoregression = model.autoregression
        if model.order:
            change = jnp.einsum("crsj,sjk->crsk", offsets.autoregression, lag_whiteners)
            autoregression += model.scale[..., None] * change
        regimes = ICA(
            unmixing=(eye + (1 - eye) * mixed) @ model.unmixing,
            scale=model.scale * jnp.exp(-jnp.diagonal(offsets.relative, axis1=-2, axis2=-1)),
            exponent=_LOWEST + (_HIGHEST - _LOWEST) * exponent,
            autoregression=autoregression,
            floor=model.floor,
        )
        log_weights = jax.nn.log_softmax(origin.log_weights + steps**0.5 * offsets.weights)
        return Mixture(regimes, log_weights)

    return displace


def replicate(model: ICA, classes: int, regimes: int) -> Mixture:
    """The mixture in which every regime of every class is `model`."""
    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (classes, regimes, *x.shape)), model)
    return Mixture(copies, jnp.full((classes, regimes), -jnp.log(regimes), model.scale.dtype))
