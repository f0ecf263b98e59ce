"""One set of dynamics for a whole cohort.

Each subject runs the ordinary fit on a copy of the dynamics, and sums its statistics with the
others'. Only those sums and a few inner products pass between devices.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int

from jaxssm.factorial._fit import Run, bound, data_for
from jaxssm.factorial._model import FLGSSM
from jaxssm.factorial._step import Data, step
from jaxssm.numerics import Fit, Status, default_mesh, map_subjects, subject_axes


def fit_shared(
    models: FLGSSM,
    y: Float[ArrayLike, "subjects *pieces steps channels"],
    *,
    length: Int[ArrayLike, " subjects"] | None = None,
    mesh: Mesh | None = None,
    max_iterations: int = 500,
    tolerance: float = 1e-6,
) -> Fit[FLGSSM]:
    """Fit subjects who share their sources' dynamics. Each has its own mixing and sensor noise.

    The other arguments are those of `fit`.

    Args:
        models: the starts, from `initialize` under `vmap`. Their dynamics are averaged.
        y: each subject's data.
        length: each subject's steps before its padding.
        mesh: the devices, as for `map_subjects`.

    Returns:
        A fit that leads with the subjects' axis. Its objective is the whole cohort's lower bound on
            the log evidence. A subject whose own is not finite at the start is left out, and has
            that as its status.

    Raises:
        ValueError: unless `models` has one start for each subject of y.
    """
    y = y if isinstance(y, jax.Array) else np.asarray(y)
    length = length if length is None or isinstance(length, jax.Array) else np.asarray(length)
    if not isinstance(models, FLGSSM) or models.mixing.shape[:-2] != y.shape[:1] or y.ndim < 3:
        raise ValueError(
            f"models must have one start for each subject of y, which has shape {y.shape}. "
            "Make them with jax.vmap(lambda y: initialize(y, sources, sfreq))(y)."
        )
    mesh = default_mesh() if mesh is None else mesh
    one = eqx.Partial(_one, subject_axes(mesh), len(y), max_iterations, jnp.asarray(tolerance))
    return map_subjects(one, mesh)(models, y, length)


def _one(
    axes: tuple[str, ...],
    subjects: int,
    max_iterations: int,
    tolerance: Array,
    model: FLGSSM,
    y: Array,
    length: Array | None,
) -> Fit[FLGSSM]:
    y, length = data_for(model, y, length)
    counted = jnp.isfinite(bound(model, y, length=length)) & (lax.axis_index(axes) < subjects)

    def total(own: Array) -> Array:
        return lax.psum(jnp.where(counted, own, 0), axes)

    count = total(jnp.ones((), y.dtype))
    dynamics = jax.tree.map(lambda own: total(own) / count, model._dynamics)
    run = Run.start(eqx.tree_at(lambda m: m._dynamics, model, dynamics), y, length, max_iterations)
    data = Data.of(y / run.unit, length)
    entries = total(data.entries)
    one = functools.partial(step, run.prior, data, total=total)
    state = run.state.advance(one, max_iterations, tolerance * entries, entries, total)
    found = Run(run.prior, state, run.unit, total(run.offset)).result()
    status = jnp.where(counted, found.status, int(Status.NON_FINITE))
    return eqx.tree_at(lambda fit: fit.status, found, status)
