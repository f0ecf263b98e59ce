"""Running the stretches of several fits at once, on this host's devices."""

import math
from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jax.sharding import Mesh

from jaxssm.factorial import Run
from jaxssm.numerics import check_count, map_subjects
from jaxssm.workflows.decomposition import Iterations, memory_limit

_MOST_ON_AN_ACCELERATOR = 64
# A CPU gains nothing from a batch, and alone a fit is exactly that of `decompose`.
_ONE_AT_A_TIME = ("cpu",)


class Batches:
    """Half of the memory budget is for the fits that run, and half for the recordings that wait."""

    def __init__(self, recordings: int, memory: float | None, batch_size: int | None) -> None:
        if memory is not None and not memory > 0:
            raise ValueError(f"memory must be a positive number of gigabytes, got {memory!r}.")
        batch_size = _MOST_ON_AN_ACCELERATOR if batch_size is None else batch_size
        check_count("batch_size", batch_size, 1)
        if jax.default_backend() in _ONE_AT_A_TIME:
            batch_size = 1
        self.budget = memory_limit() if memory is None else 1e9 * memory
        self._devices = jax.local_devices()[: max(recordings, 1)]
        self.most = len(self._devices) * min(batch_size, math.ceil(recordings / len(self._devices)))
        on_device = (self._devices[0].memory_stats() or {}).get("bytes_limit", math.inf)
        self._room = min(self.budget, on_device * len(self._devices)) / 2
        self._sizes: dict[Hashable, int] = {}

    def size(self, shape: Hashable, bytes_each: float) -> int:
        """How many stretches of this shape run together. It never changes, so it compiles once."""
        size = int(np.clip(self._room // bytes_each, 1, self.most))
        return self._sizes.setdefault(shape, size - size % min(size, len(self._devices)))

    def advance(self, stretches: Sequence[Iterations], size: int) -> list[Run]:
        if size == 1:
            return [stretches[0].advance()]
        idle = [stretches[0]._replace(steps=np.int32(0))] * (size - len(stretches))
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *stretches, *idle)
        mesh = Mesh(np.array(self._devices[:size]), "subjects")
        runs = jax.device_get(map_subjects(Iterations.advance, mesh)(stacked))
        return [jax.tree.map(lambda x, n=n: x[n].copy(), runs) for n in range(len(stretches))]


def shape_of(stretch: Iterations) -> Hashable:
    leaves, structure = jax.tree.flatten(stretch)
    return structure, *map(np.shape, leaves)
