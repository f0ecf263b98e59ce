"""Sequences of any length, as batches of a few shapes, so that they share compiled code."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Int

from jaxssm import lattice
from jaxssm.numerics import round_up

Labelled = tuple[lattice.Features, Int[np.ndarray, "..."]]

_PIECE = 64  # steps; the sampler draws the paths of all pieces side by side


def rounded_up(size: int) -> int:
    return round_up(size, least=8, per_octave=2)


def padded(run: Labelled, size: int) -> Labelled:
    def pad(x: np.ndarray, fill: int = 0) -> np.ndarray:
        return np.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1), constant_values=fill)

    return jax.tree.map(pad, run[0]), pad(run[1], -1)


def to_pieces(runs: Sequence[Labelled], most: int | None = None) -> Labelled:
    """Cut runs into a batch of equal pieces, less the empty ones.

    At most `most` are kept, those with labels first.
    """
    length = min(_PIECE, max(len(labels) for _, labels in runs))
    whole = [padded(run, -(-len(run[1]) // length) * length) for run in runs]
    features, labels = jax.tree.map(
        lambda *x: np.concatenate(x).reshape(-1, length, *x[0].shape[1:]), *whole
    )
    kept = np.flatnonzero(features.observed.any(axis=(1, 2)))
    if most is not None:
        labelled = (labels[kept] >= 0).any(axis=1)
        first = _evenly(kept[labelled], labels, most)
        kept = np.sort(np.append(first, _evenly(kept[~labelled], labels, most - len(first))))
    return padded(jax.tree.map(lambda x: x[kept], (features, labels)), rounded_up(len(kept)))


def _evenly(
    pieces: Int[np.ndarray, " pieces"], labels: Int[np.ndarray, "all steps"], most: int
) -> Int[np.ndarray, " kept"]:
    """Even steps through the pieces, ranked by their positive labels, keep the classes' shares."""
    ranked = pieces[np.argsort(-np.sum(labels[pieces] > 0, axis=1), kind="stable")]
    return ranked[np.linspace(0, len(pieces) - 1, min(most, len(pieces))).round().astype(int)]
