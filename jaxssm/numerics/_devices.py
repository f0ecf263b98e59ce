"""One function over many subjects, on every device."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from jaxssm.numerics._compile import compiled

T = TypeVar("T")

_LOCAL = "subjects of one device"


def default_mesh() -> Mesh:
    return Mesh(jax.devices(), "subjects")


def subject_axes(mesh: Mesh) -> tuple[str, ...]:
    """The names under which a mapped function can sum over all subjects."""
    return *mesh.axis_names, _LOCAL


def map_subjects(function: Callable[..., T], mesh: Mesh | None = None) -> Callable[..., T]:
    """Like `jit(vmap(function))`, with the subjects shared out among devices.

    Every array argument leads with the subjects' axis. If the devices do not divide its length,
    the last subject is repeated, and its spare results are cut off.

    Args:
        function: of one subject's arguments.
        mesh: the devices, on all of its axes. By default every device, on every host.

    Returns:
        A function of all subjects' arguments, whose results lead with the subjects' axis. It raises
            ValueError if the arrays differ in their number of subjects.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxssm
        >>> y = jnp.arange(6.0).reshape(3, 2)  # three subjects
        >>> print(jaxssm.map_subjects(jnp.sum)(y))
        [1. 5. 9.]
    """
    return functools.partial(_mapped, function, default_mesh() if mesh is None else mesh)


@compiled
def _mapped(function: Callable[..., T], mesh: Mesh, *arguments: Any) -> T:
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "Every array must lead with an axis of subjects, of one length; "
            f"got shapes that begin {sorted(lengths)}. Close over what the subjects share."
        )
    ((subjects,),) = lengths
    if spare := -subjects % mesh.size:
        arrays = jax.tree.map(lambda x: jnp.concatenate([x, x[-1:].repeat(spare, 0)]), arrays)

    def one(arrays: Any) -> T:
        return function(*eqx.combine(arrays, rest))

    def each(arrays: Any) -> T:
        if subjects > mesh.size:
            return jax.vmap(one, axis_name=_LOCAL)(arrays)
        # A subject alone on its device stays unbatched, and so rounds as it would anywhere.
        alone = jax.tree.map(lambda leaf: leaf[0], arrays)
        return jax.vmap(lambda: one(alone), axis_name=_LOCAL, axis_size=1)()

    split = PartitionSpec(mesh.axis_names)
    everywhere = jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    results = everywhere(arrays)
    return jax.tree.map(lambda leaf: leaf[:subjects], results) if spare else results
