"""Errors that name the argument. Shapes are always checked, and values unless they are traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxssm.lgssm._model import AXES, LGSSM, parameters
from jaxssm.numerics import is_concrete


def as_array(value: ArrayLike) -> Array | np.ndarray:
    # NumPy keeps a value concrete even while an enclosing function is being traced.
    return np.asarray(value) if is_concrete(value) else jnp.asarray(value)


def as_inputs(inputs: ArrayLike | None) -> Array | None:
    return None if inputs is None else jnp.asarray(inputs)


def check_model(model: LGSSM, steps: int | None, inputs: ArrayLike | None = None) -> LGSSM:
    """The model with arrays for parameters. `steps` is None where they must be constant."""
    if not isinstance(model, LGSSM):
        raise TypeError(f"model must be an LGSSM, got {type(model).__name__}.")
    given = parameters(model)
    values = {name: as_array(value) for name, value in given.items()}
    allowed = [name for name in values if not name.startswith("initial")]
    for name in model.time_varying:
        if name not in allowed:
            raise ValueError(f"time_varying names {name!r}; it may name any of {allowed}.")
        if steps is None:
            raise ValueError(f"This needs constant parameters, but {name} is in time_varying.")
    sizes = {} if steps is None else {"steps": steps}
    for name, value in values.items():
        varying = name in model.time_varying
        axes = ("steps", *AXES[name]) if varying else AXES[name]
        if value.ndim == len(axes):
            sizes = dict(zip(axes, value.shape, strict=True)) | sizes
        expected = tuple(sizes.get(axis, axis) for axis in axes)
        if value.shape != expected:
            hint = ""
            if value.ndim == len(axes) + 1 and name in allowed and not varying:
                hint = f" If it changes over time, pass time_varying=[{name!r}]; else use jax.vmap."
            raise ValueError(
                f"{name} must have shape ({', '.join(axes)}) = {expected}, got {value.shape}.{hint}"
            )
        if isinstance(value, np.ndarray):
            _check_values(name, value)
    check_inputs(inputs, steps, sizes.get("inputs"))
    return model.replace(**{n: v for n, v in values.items() if not isinstance(given[n], jax.Array)})


def _check_values(name: str, value: np.ndarray) -> None:
    if not np.isfinite(value).all():
        raise ValueError(f"{name} holds NaN or infinity.")
    if not name.endswith(("_cov", "_fluctuation")):
        return
    tolerance = np.sqrt(np.finfo(np.result_type(value.dtype, np.float32)).eps)
    variances = np.abs(np.diagonal(value, axis1=-2, axis2=-1)).astype(float)
    largest = variances.max(axis=-1, keepdims=True)
    scale = np.sqrt(np.where(variances > 0, variances, np.where(largest > 0, largest, 1)))
    unit = value / (scale[..., :, None] * scale[..., None, :])
    if np.abs(unit - unit.mT).max() > tolerance:
        raise ValueError(f"{name} must be symmetric. If you hold a factor L of it, pass L @ L.T.")
    if np.linalg.eigvalsh(unit).min() < -tolerance:
        raise ValueError(
            f"{name} must be positive semi-definite, but it has the eigenvalue "
            f"{np.linalg.eigvalsh(value).min():.3g}."
        )


def check_inputs(inputs: ArrayLike | None, steps: int | None, width: int | None) -> None:
    if inputs is None:
        if width is not None and steps is not None:
            raise ValueError(f"The model has input weights, so pass inputs= of {(steps, width)}.")
        return
    if width is None:
        raise ValueError(
            "inputs were given, but the model has no transition_input or emission_input."
        )
    if np.shape(inputs) != (steps, width):
        raise ValueError(
            f"inputs must have shape (steps, inputs) = {(steps, width)}, got {np.shape(inputs)}."
        )
    if is_concrete(inputs) and not np.isfinite(np.asarray(inputs)).all():
        raise ValueError("inputs hold NaN or infinity; only y may have missing values.")


def check_no_fluctuations(model: LGSSM, task: str) -> None:
    if model.transition_fluctuation is not None or model.emission_fluctuation is not None:
        raise ValueError(
            f"{task} needs a model that generates data, which one with fluctuations does not. "
            "Set transition_fluctuation and emission_fluctuation to None."
        )


def check_data(
    model: LGSSM,
    y: ArrayLike,
    mask: ArrayLike | None,
    inputs: ArrayLike | None,
    length: ArrayLike | None = None,
) -> LGSSM:
    """Check one sequence against the model, and return the model with arrays for parameters."""
    check_sequence(y, mask, length)
    steps, given = np.shape(y)
    model = check_model(model, steps, inputs)
    if given != (channels := model.emission.shape[-2]):
        hint = " Time comes first: transpose it." if steps == channels else ""
        raise ValueError(f"y has {given} channels, but emission has {channels}.{hint}")
    return model


def check_sequence(
    y: ArrayLike, mask: ArrayLike | None, length: ArrayLike | None, place: str = ""
) -> None:
    """`place` leads the index in a message, for a sequence that is one of several."""
    shape = np.shape(y)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"y must have shape (steps, channels), with at least one of each, got {shape}. "
            "Use y[:, None] for one channel, and jax.vmap for many sequences."
        )
    if (dtype := as_array(y).dtype).kind in "cOSU":
        raise TypeError(f"y must hold real numbers, got {dtype}.")
    if mask is not None:
        if np.shape(mask) not in (shape, shape[:1]):
            raise ValueError(f"mask must have shape {shape[:1]} or {shape}, got {np.shape(mask)}.")
        if (dtype := as_array(mask).dtype).kind != "b":
            raise TypeError(f"mask must be boolean, True where observed; got {dtype}.")
    if length is not None:
        value = as_array(length)
        if value.shape or value.dtype.kind not in "iu":
            raise TypeError("length must be one integer for each sequence.")
        if is_concrete(value) and not 1 <= value <= shape[0]:
            raise ValueError(f"length must be from 1 to {shape[0]}, the steps in y; got {value}.")
    if is_concrete((y, mask, length)):
        bad = ~np.isfinite(np.asarray(y))
        if mask is not None:
            bad &= np.asarray(mask).reshape(shape[0], -1)
        if bad[: None if length is None else int(np.asarray(length))].any():
            step, channel = np.argwhere(bad)[0]
            raise ValueError(
                f"y[{place}{step}, {channel}] is NaN or infinite. "
                "To treat such entries as missing, pass mask=jnp.isfinite(y)."
            )
