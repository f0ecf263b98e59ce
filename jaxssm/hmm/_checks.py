"""Errors that name the argument. Shapes are always checked, and values unless they are traced."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxssm.hmm._recursions import Chain, to_chain
from jaxssm.numerics import check_choice, check_shape, is_concrete

Method = Literal["scan", "parallel"]


def is_parallel(method: Method) -> bool:
    check_choice("method", method, Method)
    return method == "parallel"


def check_chain(
    initial: ArrayLike, transition: ArrayLike, log_emissions: ArrayLike, mask: ArrayLike | None
) -> Chain:
    shape = np.shape(log_emissions)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"log_emissions must have shape (steps, states), with at least one step, got {shape}. "
            "Use jax.vmap for many sequences."
        )
    steps, states = shape
    check_shape("initial", initial, "Give one for each column of log_emissions.", states=states)
    if np.shape(transition) not in ((states, states), (steps - 1, states, states)):
        raise ValueError(
            f"transition must have shape {(states, states)}, or {(steps - 1, states, states)} if "
            f"it changes over time, got {np.shape(transition)}."
        )
    for name, weights in {"initial": initial, "transition": transition}.items():
        if is_concrete(weights) and not (np.isfinite(w := np.asarray(weights)) & (w >= 0)).all():
            raise ValueError(f"{name} must hold probabilities, but has a negative or NaN entry.")
    check_mask(mask, steps)
    if is_concrete((log_emissions, mask)):
        bad = ~(np.asarray(log_emissions) < np.inf)
        if mask is not None:
            bad &= np.asarray(mask)[:, None]
        if bad.any():
            step, state = np.argwhere(bad)[0]
            raise ValueError(
                f"log_emissions[{step}, {state}] is NaN or +inf. "
                "To treat that step as missing, pass mask= with False there."
            )
    given = initial, transition, log_emissions, mask
    return to_chain(*(None if x is None else jnp.asarray(x) for x in given))


def check_mask(mask: ArrayLike | None, *shape: int) -> None:
    if mask is None:
        return
    if np.shape(mask) != shape:
        raise ValueError(f"mask must have shape {shape}, one entry a step, got {np.shape(mask)}.")
    if (dtype := jnp.asarray(mask).dtype) != jnp.bool:
        raise TypeError(f"mask must be boolean, True where observed; got {dtype}.")
