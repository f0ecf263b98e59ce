"""What the maximum-likelihood fits share: which parameters move, and the noise's coordinates."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm.lgssm._batch import Batch
from jaxssm.lgssm._checks import check_data, check_inputs
from jaxssm.lgssm._methods import Method, choose
from jaxssm.lgssm._model import LGSSM, as_names, parameters
from jaxssm.lgssm._plans import Plan
from jaxssm.lgssm._problem import promote
from jaxssm.numerics import cast, floor_eigenvalues, from_log_cholesky, psd_factor, symmetrize

# Each of the model's three equations is a regression, with these weights.
WEIGHTS = {
    "initial": ("initial_mean",),
    "transition": ("transition", "transition_offset", "transition_input"),
    "emission": ("emission", "emission_offset", "emission_input"),
}


def prepare(
    model: LGSSM, batch: Batch, frozen: str | Iterable[str], method: Method
) -> tuple[LGSSM, Batch, tuple[str, ...], Plan]:
    """The checked model and data in one type, the names of what is learnt, and the method."""
    model = check_data(model, *batch.member(0))
    if batch.inputs is not None:
        rows = batch.inputs.reshape(-1, batch.inputs.shape[-1])
        check_inputs(rows, *rows.shape)
    names, frozen = list(parameters(model)), as_names(frozen)
    if unknown := [name for name in frozen if name not in names]:
        raise ValueError(f"frozen names {unknown[0]!r}; the model's parameters are {names}.")
    kept = {*frozen, *model.time_varying, "transition_fluctuation", "emission_fluctuation"}
    if len(batch.y) <= len(model.initial_mean):
        kept.add("initial_cov")
    if not (free := tuple(name for name in names if name not in kept)):
        raise ValueError("Every parameter is frozen or time-varying, so there is nothing to fit.")
    model, dtype = promote(model, batch.y, batch.inputs)
    y, inputs = cast((batch.y, batch.inputs), dtype)
    chosen = choose(method, "log_likelihood", model, batch.mask, dtype, y.shape[1])
    return model, batch._replace(y=y, inputs=inputs), free, chosen


class Noise(NamedTuple):
    """A covariance as F·M·Fᵀ, where F is the factor of its start.

    M has no units, starts at the identity, and leaves a singular covariance its null space.
    Its floor bounds the likelihood of a flat or duplicate channel.
    """

    factor: Float[Array, "n n"]
    floor: Float[Array, " n"]

    @classmethod
    def of(cls, model: LGSSM, side: str, batch: Batch) -> Self:
        factor = psd_factor(getattr(model, f"{side}_cov"))
        size = jnp.ones(len(factor), factor.dtype)
        if side == "emission":
            ratio = batch.roughness() / jnp.diag(factor) ** 2
            size = jnp.where(ratio > 0, ratio, 1)
        return cls(factor, jnp.minimum(float(jnp.finfo(factor.dtype).eps) ** 0.5 * size, 1))

    def inner(self, coordinates: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return floor_eigenvalues(from_log_cholesky(coordinates), self.floor)

    def cov(self, inner: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return symmetrize(self.factor @ inner @ self.factor.T)
