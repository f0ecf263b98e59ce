"""What the fits share: their sequences, which parameters move, and the noise's coordinates."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxssm import numerics
from jaxssm.lgssm._checks import as_array, check_data, check_inputs, check_sequence
from jaxssm.lgssm._methods import Method, choose
from jaxssm.lgssm._model import LGSSM, as_names, parameters
from jaxssm.lgssm._plans import Plan
from jaxssm.lgssm._problem import promote
from jaxssm.lgssm._tasks import run

# Each of the model's three equations is a regression, with these weights.
WEIGHTS = {
    "initial": ("initial_mean",),
    "transition": ("transition", "transition_offset", "transition_input"),
    "emission": ("emission", "emission_offset", "emission_input"),
}

Sequences = Float[ArrayLike, "*sequences steps channels"]
Masks = Bool[ArrayLike, "*sequences steps"] | Bool[ArrayLike, "*sequences steps channels"] | None
Controls = Float[ArrayLike, "*sequences steps inputs"] | None
Lengths = Int[ArrayLike, "*sequences"] | None


class Batch(NamedTuple):
    y: Float[Array, "sequences steps channels"]
    mask: Bool[Array, "sequences steps *channels"] | None
    inputs: Float[Array, "sequences steps inputs"] | None
    length: Int[Array, " sequences"] | None

    @property
    def inside(self) -> Bool[Array, "sequences steps"]:
        """False on padding."""
        sequences, steps, _ = self.y.shape
        length = jnp.full(sequences, steps) if self.length is None else self.length
        return jnp.arange(steps, dtype=length.dtype)[None] < length[:, None]

    @property
    def observed(self) -> Bool[Array, "sequences steps channels"]:
        inside = jnp.broadcast_to(self.inside[..., None], self.y.shape)
        return inside if self.mask is None else inside & self.mask.reshape(*inside.shape[:2], -1)

    def each(self, task: str, plan: Plan, model: LGSSM) -> Any:
        """The result of `task` for each sequence, stacked."""
        if len(self.y) == 1:
            return numerics.take(run(task, plan, model, *numerics.take(self, 0)), None)
        return jax.vmap(lambda *member: run(task, plan, model, *member))(*self)

    def roughness(self) -> Float[Array, " channels"]:
        """Each channel's mean squared change, which bounds its noise whatever its offset."""
        seen = self.observed
        both, y = seen[:, 1:] & seen[:, :-1], jnp.where(seen, self.y, 0)
        total = jnp.sum(jnp.where(both, jnp.diff(y, axis=1), 0) ** 2, axis=(0, 1))
        return total / jnp.maximum(jnp.sum(both, axis=(0, 1), dtype=y.dtype), 1)


def as_batch(y: Sequences, mask: Masks, inputs: Controls, length: Lengths) -> Batch:
    """Checked, and with a leading axis of sequences."""
    if isinstance(y, list | tuple) and len({np.shape(each) for each in y}) > 1:
        raise ValueError("The sequences in y differ in shape. Pad them, and pass length=.")
    given = {"y": y, "mask": mask, "inputs": inputs, "length": length}
    parts = {name: as_array(part) for name, part in given.items() if part is not None}
    if len(shape := parts["y"].shape) == 2:
        parts = {name: part[None] for name, part in parts.items()}
    elif len(shape) != 3 or not shape[0]:
        raise ValueError(f"y must have shape ([sequences,] steps, channels), got {shape}.")
    for name, part in parts.items():
        if part.shape[:1] != parts["y"].shape[:1]:
            raise ValueError(
                f"{name} must have an entry for each of the {shape[0]} sequences, got {part.shape}."
            )
    batch = Batch(**{name: parts.get(name) for name in given})  # type: ignore[arg-type]
    for n in range(len(batch.y) if numerics.is_concrete(batch) else 1):
        one, seen, _, steps = numerics.take(batch, n)
        check_sequence(one, seen, steps, f"{n}, " if len(shape) == 3 else "")
    if batch.y.shape[1] < 2:
        raise ValueError("A fit needs two steps or more in y.")
    if batch.mask is not None and numerics.is_concrete(batch.mask) and batch.mask.all():
        return batch._replace(mask=None)
    return batch


def prepare(
    model: LGSSM, batch: Batch, frozen: str | Iterable[str], method: Method
) -> tuple[LGSSM, Batch, tuple[str, ...], Plan]:
    """The checked model and data in one type, the names of what is learnt, and the method."""
    model = check_data(model, *numerics.take(batch, 0))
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
    y, inputs = numerics.cast((batch.y, batch.inputs), dtype)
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
        factor = numerics.psd_factor(getattr(model, f"{side}_cov"))
        size = jnp.ones(len(factor), factor.dtype)
        if side == "emission":
            ratio = batch.roughness() / jnp.diag(factor) ** 2
            size = jnp.where(ratio > 0, ratio, 1)
        return cls(factor, jnp.minimum(float(jnp.finfo(factor.dtype).eps) ** 0.5 * size, 1))

    def inner(self, coordinates: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return numerics.floor_eigenvalues(numerics.from_log_cholesky(coordinates), self.floor)

    def cov(self, inner: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return numerics.symmetrize(self.factor @ inner @ self.factor.T)
