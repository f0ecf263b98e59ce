"""Errors that name the argument."""

import numpy as np
from jaxtyping import ArrayLike

from jaxssm.numerics import check_shape, is_concrete


def check_signal(y: ArrayLike, axes: str, order: int, channels: int | None = None) -> None:
    """`axes` names the axes that y must have, of which the last two are steps and channels."""
    shape = np.shape(y)
    if len(shape) != len(axes.split(",")):
        raise ValueError(f"y must have shape ({axes}), got {shape}.")
    if channels not in (None, shape[-1]):
        hint = " Time comes before channels: transpose it." if shape[-2] == channels else ""
        raise ValueError(f"y has {shape[-1]} channels, but the model has {channels}.{hint}")
    if not 0 <= order < shape[-2]:
        raise ValueError(
            f"The autoregressive order must be from 0 to {shape[-2] - 1}, one less than the steps "
            f"in y; got {order}."
        )


def check_labels(labels: ArrayLike, epochs: int, classes: int) -> None:
    check_shape("labels", labels, epochs=epochs)
    if is_concrete(labels) and not np.isin(labels, range(classes)).all():
        raise ValueError(f"labels must be integers from 0 to {classes - 1}.")
