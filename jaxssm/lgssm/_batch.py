"""The sequences that a fit learns from."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxssm.lgssm._checks import as_array, check_sequence
from jaxssm.lgssm._model import LGSSM
from jaxssm.lgssm._plans import Plan, run
from jaxssm.numerics import is_concrete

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

    def member(self, n: int) -> tuple:
        return tuple(None if part is None else part[n] for part in self)

    def each(self, task: str, plan: Plan, model: LGSSM) -> Any:
        """The result of `task` for each sequence, stacked."""
        if len(self.y) == 1:
            return jax.tree.map(lambda leaf: leaf[None], run(task, plan, model, *self.member(0)))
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
        raise ValueError(
            f"y must have shape (steps, channels) or (sequences, steps, channels), got {shape}."
        )
    for name, part in parts.items():
        if part.shape[:1] != parts["y"].shape[:1]:
            raise ValueError(
                f"{name} must have an entry for each of the {shape[0]} sequences, got {part.shape}."
            )
    batch = Batch(**{name: parts.get(name) for name in given})  # type: ignore[arg-type]
    for n in range(len(batch.y) if is_concrete(batch) else 1):
        one, seen, _, steps = batch.member(n)
        check_sequence(one, seen, steps, f"{n}, " if len(shape) == 3 else "")
    if batch.y.shape[1] < 2:
        raise ValueError("A fit needs two steps or more in y.")
    if batch.mask is not None and is_concrete(batch.mask) and batch.mask.all():
        return batch._replace(mask=None)
    return batch
