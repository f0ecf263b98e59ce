"""What the detector and the classifier share: batching for the sampler, and its saved form.

Shapes are rounded up to a few sizes, so that recordings of like length share compiled code.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxssm import lattice

Labelled = tuple[lattice.Features, np.ndarray]

_PIECE = 64  # steps; the sampler draws the paths of all pieces side by side
_PREDICTIVE_DRAWS = 24


def _rounded_up(size: int, least: int) -> int:
    """The next of least × (1, 2, 3, 4, 6, 8, 12, ...)."""
    step = least * 2 ** max(int(np.log2(max(size / least, 1))) - 1, 0)
    return max(-(-size // step), 1) * step


def _padded(run: Labelled, size: int) -> Labelled:
    def pad(x: np.ndarray, fill: int = 0) -> np.ndarray:
        return np.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1), constant_values=fill)

    return jax.tree.map(pad, run[0]), pad(run[1], -1)


def to_pieces(runs: Sequence[Labelled], most: int | None = None) -> Labelled:
    """Cut runs into a batch of equal pieces, less the empty ones; at most `most` of them."""
    length = min(_PIECE, max(len(labels) for _, labels in runs))
    whole = [_padded(run, -(-len(run[1]) // length) * length) for run in runs]
    features, labels = jax.tree.map(
        lambda *x: np.concatenate(x).reshape(-1, length, *x[0].shape[1:]), *whole
    )
    kept = np.flatnonzero(features.observed.any(axis=(1, 2)))
    if most is not None and len(kept) > most:
        # Even steps through the pieces, ranked by their positive labels, keep the classes' shares.
        ranked = kept[np.argsort(np.sum(labels[kept] > 0, axis=1), kind="stable")]
        kept = np.sort(ranked[np.linspace(0, len(kept) - 1, most).round().astype(int)])
    return _padded(jax.tree.map(lambda x: x[kept], (features, labels)), _rounded_up(len(kept), 8))


def sample(pieces: Labelled, seed: int, tied: bool, **sizes: int) -> lattice.Posterior:
    """The posterior as NumPy arrays, with a warning if the chains have not mixed."""
    features, labels = pieces
    with jax.enable_x64(True):
        key, prior = jax.random.key(seed), lattice.Prior.from_features(features, tied)
        posterior = lattice.sample_posterior(key, features, labels, prior=prior, **sizes)
        posterior = jax.tree.map(np.asarray, posterior)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(posterior)):
        raise FloatingPointError("The sampler gave NaN. Check the data for extreme values.")
    posterior.check()
    return posterior


def predict(posterior: lattice.Posterior, features: lattice.Features) -> lattice.Prediction:
    steps = len(features.observed)
    features, _ = _padded((features, np.zeros(steps, int)), _rounded_up(steps, 8))
    with jax.enable_x64(True):
        found = lattice.predict(posterior.thinned(_PREDICTIVE_DRAWS), features)
        return jax.tree.map(lambda x: np.asarray(x)[:steps], found)


def diagnostics_table(posterior: lattice.Posterior) -> pd.DataFrame:
    rows = [(name, *values) for name, values in posterior.diagnostics().items()]
    return pd.DataFrame(rows, columns=["quantity", "r_hat", "ess"])


def to_state(posterior: lattice.Posterior) -> dict[str, Any]:
    return {"draws": dict(vars(posterior.draws)), "summaries": posterior.summaries}


def from_state(state: dict[str, Any]) -> lattice.Posterior:
    return lattice.Posterior(lattice.FusionModel(**state["draws"]), state["summaries"])
