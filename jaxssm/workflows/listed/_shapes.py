"""Padding to a few standard shapes, so that recordings share compiled programs.

A recording's shapes depend on that recording alone, so its result does not depend on its cohort.
"""

import collections

import numpy as np

from jaxssm.numerics import round_up

_FEWEST_SAMPLES, _FEWEST_STATES = 1024, 8


def padded_steps(steps: int, pieces: int = 1) -> int:
    return round_up(steps, max(_FEWEST_SAMPLES >> (pieces.bit_length() - 1), 1))


def padded_count(count: int, states_each: int = 1) -> int:
    """For states, or for sources of one order."""
    return round_up(count, max(_FEWEST_STATES // states_each, 1))


def pad_pieces(y: np.ndarray) -> np.ndarray:
    pieces, steps = round_up(len(y)), y.shape[1]
    return np.pad(y, ((0, pieces - len(y)), (0, padded_steps(steps, pieces) - steps), (0, 0)))


def slots_needed(orders: np.ndarray, active: np.ndarray) -> np.ndarray:
    """The active slots, and enough of the others to keep a standard shape."""
    counts = collections.Counter(orders[active].tolist())
    kept = np.array(active)
    for order, count in counts.items():
        spares = np.flatnonzero(~active & (orders == order))
        kept[spares[: padded_count(count, order) - count]] = True
    return np.flatnonzero(kept)
