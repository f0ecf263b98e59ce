"""The arguments of the public functions, checked and put in one form."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxssm.numerics import is_concrete, staged
from jaxssm.numerics.signals import Timeline, ratio
from jaxssm.separation._kinds import GROUPS, KINDS
from jaxssm.separation._model import Model

_FEWEST_STEPS = 32
_REFERENCES = "eog", "ecg", "motion"


def as_recording(y: ArrayLike, mask: ArrayLike | None, channels: int | None = None) -> tuple:
    """y as floats, and a mask of its shape. NumPy arrays stay such, so that nothing compiles."""
    shape = np.shape(y)
    if len(shape) != 2 or shape[0] < _FEWEST_STEPS or not shape[1]:
        raise ValueError(
            f"y must have shape (steps, channels), with {_FEWEST_STEPS} steps or more, got "
            f"{shape}. For many recordings, use vmap."
        )
    if channels not in (None, shape[1]):
        raise ValueError(f"y has {shape[1]} channels, but the model has {channels}.")
    if channels is None and shape[1] > shape[0]:
        raise ValueError(
            f"y has {shape[1]} channels of {shape[0]} steps. Time comes first: pass y.T."
        )
    y = _floats(y)
    mask = np.ones(shape[0], bool) if mask is None else _module(mask).asarray(mask)
    if mask.dtype != bool or mask.shape not in (shape, shape[:1]):
        raise ValueError(
            f"mask must be boolean with shape {shape[:1]} or {shape}, True where observed; got "
            f"{mask.dtype} with shape {mask.shape}."
        )
    mask = _module(mask).broadcast_to(mask.reshape(shape[0], -1), shape)
    if not is_concrete(y):
        mask = jax.lax.optimization_barrier(mask)  # XLA would fold a constant one, slowly.
    elif is_concrete(mask):
        if not np.all(np.isfinite(y) | ~np.asarray(mask)):
            raise ValueError("y holds NaN or infinity. Pass mask= with False at those entries.")
        if channels is None and not np.any(mask):
            raise ValueError("The mask is False everywhere. It must be True where y is observed.")
    return y, mask


def _module(x: object) -> Any:
    return jnp if isinstance(x, jax.Array) else np


def _floats(given: ArrayLike, dtype: np.dtype | None = None) -> Array:
    x = _module(given).asarray(given)
    own = x.dtype if x.dtype in (np.float32, np.float64) else float
    return x.astype(jax.dtypes.canonicalize_dtype(dtype or own), copy=False)


def in_dtype(tree: Any, dtype: np.dtype) -> Any:
    def cast(leaf: ArrayLike) -> ArrayLike:
        weak = getattr(leaf, "weak_type", False)
        ready = hasattr(leaf, "dtype") and leaf.dtype == dtype and not weak
        return leaf if ready else _floats(leaf, dtype)

    return jax.tree.map(cast, tree)


def checked(
    model: Model, y: ArrayLike, mask: ArrayLike | None
) -> tuple[Model, Array, Array, Timeline]:
    if not isinstance(model, Model):
        raise TypeError(f"Got a {type(model).__name__} for the model. Of a fit, pass its .params.")
    if len(model._sensors.scale.shape) > 1:
        raise ValueError("The model is a stack of several. Use vmap, or pick one of them.")
    y, mask = as_recording(y, mask, model._sensors.scale.shape[0])
    y, mask = (y, mask) if is_concrete(model) else jax.lax.optimization_barrier((y, mask))
    return in_dtype(model, y.dtype), y, mask, Timeline.of(model._steady.sfreq, len(y))  # type: ignore[union-attr,return-value,arg-type]


def as_places(places: ArrayLike | None, y: Array) -> Array:
    places = np.full((y.shape[1], 3), np.nan) if places is None else places
    if np.shape(places) not in ((y.shape[1], 3), (y.shape[1], 2, 3)):
        raise ValueError(
            f"places must have shape (channels, 3) = {(y.shape[1], 3)}, with NaN where one is not "
            f"known; got {np.shape(places)}."
        )
    return _floats(places, y.dtype)


def as_types(types: ArrayLike | None, y: Array) -> Array:
    types = np.zeros(y.shape[1], int) if types is None else _module(types).asarray(types)
    if np.shape(types) != y.shape[1:] or not np.issubdtype(types.dtype, np.integer):  # type: ignore[union-attr]
        raise ValueError(f"types must be {y.shape[1]} integers, one for each channel, got {types}.")
    return types.astype(np.int32)  # type: ignore[union-attr,return-value]


def reference_spectra(
    references: Mapping[str, ArrayLike] | None,
    y: Array,
    time: Timeline,
    wanted: Iterable[str] = _REFERENCES,
) -> dict[str, Array]:
    for name, rows in (references or {}).items():
        if name not in _REFERENCES or np.ndim(rows) != 2 or np.shape(rows)[0] != len(y):
            raise ValueError(
                f"references takes {_REFERENCES}, each of shape ({len(y)}, channels); got "
                f"{name!r} of shape {np.shape(rows)}."
            )
    given = {name: rows for name, rows in (references or {}).items() if name in wanted}
    return {name: _spectrum(_floats(rows, y.dtype), time) for name, rows in given.items()}


@staged
def _spectrum(rows: Array, time: Timeline) -> Array:
    steps = jnp.diff(jax.lax.stop_gradient(rows), axis=0).T
    steps = jnp.where(jnp.isfinite(steps), steps, 0)
    steps = ratio(steps, jnp.abs(steps).max(axis=1, keepdims=True))
    return time.integrated(jnp.pad(steps, ((0, 0), (1, time.size - len(rows)))))


def as_kinds(remove: str | Iterable[str]) -> tuple[int, ...]:
    names = [remove] if isinstance(remove, str) else list(remove)
    if unknown := [x for x in names if not isinstance(x, str) or x not in (*KINDS, *GROUPS)]:
        raise ValueError(
            f"remove takes 'artefacts', kinds ({', '.join(KINDS)}) or an array with a weight for "
            f"each slot; got {unknown[0]!r}."
        )
    return tuple(sorted({KINDS.index(kind) for name in names for kind in GROUPS.get(name, [name])}))


def as_constant(y: Array) -> Array:
    return y if is_concrete(y) else _undifferentiable(y)


@jax.custom_jvp
def _undifferentiable(y: Array) -> Array:
    return y


@_undifferentiable.defjvp
def _refuse(*_: object) -> tuple:
    raise ValueError(
        "initialize makes discrete choices, so it has no derivative by y. Pass it "
        "jax.lax.stop_gradient(y), and differentiate fit and clean."
    )
