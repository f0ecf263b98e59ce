"""Batches of factorisations that cannot hang a CPU.

From 0.10.0 to 0.11.0, jaxlib hands a large batch of LAPACK calls to XLA's thread pool, and waits
for it on one of that pool's threads. When every thread waits like this, none is left to work; on
two cores, two independent solves under `vmap` are enough. So on those versions `serial` turns a
large batch into a loop on a CPU, and leaves it whole on other devices. It is sealed, so that
it holds for derivatives too.
"""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import jaxlib.version
from jax import lax
from jaxtyping import Array

from jaxssm.numerics._sealed import Flat, Seal, sealed

F = TypeVar("F", bound=Callable[..., Any])

# jaxlib shares out a batch from 200,000 flops up. No routine takes 20 for each entry and row.
_SMALL = 200_000 // 20


@dataclasses.dataclass(frozen=True)
class _Serial(Seal):
    work: int

    def batched(self, whole: Flat, loop: Flat, size: int) -> tuple[Seal, Flat]:
        either = functools.partial(lax.platform_dependent, cpu=loop, default=whole)
        return _Serial(self.work * size), whole if self.work * size < _SMALL else either


def hangs(version: str = jaxlib.version.__version__) -> bool:
    return (0, 10, 0) <= tuple(map(int, re.findall(r"\d+", version)[:3])) <= (0, 11, 0)


def serial(function: F) -> F:
    """The function itself, or `guarded` if this jaxlib needs that."""
    return guarded(function) if hangs() else function


def guarded(function: F) -> F:
    """Guard a function whose positional arguments are single matrices or vectors of floats.

    Its keywords are static, and it closes over no traced value.
    """

    @functools.wraps(function)
    def wrapped(*arrays: Array, **options: Any) -> Any:
        arrays = tuple(map(jnp.asarray, arrays))
        if any(array.ndim > 2 for array in arrays):
            raise ValueError("A batch must come from `vmap`, or it would slip past this guard.")
        work = max(array.size for array in arrays) * min(arrays[0].shape)
        return sealed(_Serial(work), lambda *arrays: function(*arrays, **options), *arrays)

    return wrapped  # type: ignore[return-value]
