"""Epochs that follow each other, while a task lasts for many of them."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxssm import hmm

_WEIGHTS = np.geomspace(0.1, 1, 11)


class Persistence(NamedTuple):
    """A Markov chain of the classes. Neighbouring epochs share errors, so each counts for less."""

    transition: Float[np.ndarray, "classes classes"]
    log_shares: Float[np.ndarray, " classes"]
    weight: float

    @classmethod
    def fit(
        cls, logs: Float[np.ndarray, "epochs classes"], labels: Int[np.ndarray, " epochs"]
    ) -> Self:
        """From each epoch's log probabilities while it was held out."""
        classes, stay = logs.shape[1], (np.sum(np.diff(labels) == 0) + 1) / (len(labels) + 1)
        transition = np.where(np.eye(classes), stay, (1 - stay) / (classes - 1))
        options = [
            cls(transition, np.log(np.bincount(labels) / len(labels)), x) for x in _WEIGHTS.tolist()
        ]
        return max(
            options, key=lambda x: np.log(x.filter(logs)[np.arange(len(logs)), labels] + 1e-6).sum()
        )

    def filter(
        self, logs: Float[np.ndarray, "epochs classes"]
    ) -> Float[np.ndarray, "epochs classes"]:
        evidence = self.weight * (logs - self.log_shares)
        return np.asarray(
            hmm.filter(np.exp(self.log_shares), self.transition, evidence).probabilities
        )
