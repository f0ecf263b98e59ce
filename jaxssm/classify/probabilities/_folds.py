"""Splits that keep neighbouring epochs together.

Neighbours share slow changes in the brain and the electrodes, and often samples too. A shuffled
split lets a model recognise the moment instead of the task.
"""

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike


def assign_folds(
    labels: Int[np.ndarray, " epochs"], groups: ArrayLike | None, count: int
) -> Int[np.ndarray, " epochs"]:
    """For each epoch, one of up to `count` folds. Without any one fold, every class remains.

    A fold is made of whole groups if they allow that, and otherwise of a stretch of each class.
    """
    if groups is not None:
        if np.shape(groups) != labels.shape:
            raise ValueError(
                f"groups must have one entry for each of {len(labels)} epochs, "
                f"got shape {np.shape(groups)}."
            )
        names, runs = np.unique(np.asarray(groups), return_inverse=True)
        folds = runs * min(count, len(names)) // len(names)
        if all(np.ptp(folds[labels == label]) > 0 for label in np.unique(labels)):
            return folds
    folds = np.empty_like(labels)
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        folds[members] = np.arange(len(members)) * count // len(members)
    return folds
