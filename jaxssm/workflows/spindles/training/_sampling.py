"""`jaxssm.lattice` as the detector and the classifier use it: NumPy in and out, in float64.

Sequences of any length go in as batches of a few shapes, so that they share compiled code.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxssm import lattice
from jaxssm.io import computing
from jaxssm.numerics import round_up

Labelled = tuple[lattice.Features, Int[np.ndarray, "..."]]

_PREDICTIVE_DRAWS = 24
_PIECE = 64  # steps; the sampler draws the paths of all pieces side by side


def sample_pieces(pieces: Labelled, seed: int, tied: bool, **sizes: int) -> lattice.Posterior:
    """The posterior as NumPy arrays."""
    features, labels = pieces
    with computing():
        prior = lattice.Prior.from_features(features, tied_reliability=tied)
        key = jax.random.key(seed)
        posterior = lattice.sample_posterior(key, features, labels, prior=prior, **sizes)
        return jax.tree.map(np.asarray, posterior)


def trusted(posterior: lattice.Posterior) -> lattice.Posterior:
    """The same, if it is finite, and with a warning if the chains have not mixed."""
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(posterior)):
        raise FloatingPointError("The sampler gave NaN. Check the data for extreme values.")
    posterior.check()
    return posterior


def predict_windows(
    posterior: lattice.Posterior, features: lattice.Features, turn: slice = slice(None)
) -> lattice.Prediction:
    """`turn` takes a part of the draws, where several predictions will be averaged."""
    steps = len(features.observed)
    features, _ = _padded((features, np.zeros(steps, int)))
    chosen = np.linspace(0, posterior.draws.initial[..., 0].size - 1, _PREDICTIVE_DRAWS)[turn]
    draws = jax.tree.map(lambda x: np.concatenate(x)[chosen.round().astype(int)], posterior.draws)
    with computing():
        found = lattice.predict(draws, features)
        return jax.tree.map(lambda x: np.asarray(x)[:steps], found)


def posterior_state(posterior: lattice.Posterior) -> dict[str, Any]:
    return {"draws": dict(vars(posterior.draws)), "summaries": posterior.summaries}


def posterior_from_state(state: dict[str, Any]) -> lattice.Posterior:
    return lattice.Posterior(lattice.FusionModel(**state["draws"]), state["summaries"])


def _padded(run: Labelled, size: int = 0) -> Labelled:
    """By default, to the next of a few standard sizes."""
    size = size or round_up(len(run[1]), least=8, per_octave=2)

    def pad(x: np.ndarray, fill: int = 0) -> np.ndarray:
        return np.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1), constant_values=fill)

    return jax.tree.map(pad, run[0]), pad(run[1], -1)


def to_pieces(runs: Sequence[Labelled], most: int | None = None) -> Labelled:
    """Cut runs into a batch of equal pieces, less the empty ones.

    At most `most` are kept, those with labels first.
    """
    length = min(_PIECE, max(len(labels) for _, labels in runs))
    whole = [_padded(run, -(-len(run[1]) // length) * length) for run in runs]
    features, labels = jax.tree.map(
        lambda *x: np.concatenate(x).reshape(-1, length, *x[0].shape[1:]), *whole
    )
    kept = np.flatnonzero(features.observed.any(axis=(1, 2)))
    if most is not None:
        labelled = (labels[kept] >= 0).any(axis=1)
        first = _evenly(kept[labelled], labels, most)
        kept = np.sort(np.append(first, _evenly(kept[~labelled], labels, most - len(first))))
    return _padded(jax.tree.map(lambda x: x[kept], (features, labels)))


def _evenly(
    pieces: Int[np.ndarray, " pieces"], labels: Int[np.ndarray, "all steps"], most: int
) -> Int[np.ndarray, " kept"]:
    """Even steps through the pieces, ranked by their positive labels, keep the classes' shares."""
    ranked = pieces[np.argsort(-np.sum(labels[pieces] > 0, axis=1), kind="stable")]
    return ranked[np.linspace(0, len(pieces) - 1, min(most, len(pieces))).round().astype(int)]
