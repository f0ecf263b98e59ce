"""`jaxssm.lattice` as the detector and the classifier use it: NumPy in and out, in float64."""

from typing import Any

import jax
import numpy as np

from jaxssm import lattice
from jaxssm.io import computing
from jaxssm.workflows.spindles.features import Labelled, padded, rounded_up

_PREDICTIVE_DRAWS = 24
_LONG, _DRAWS_IF_LONG = 8192, 8  # A night would spend most of its time on the other draws.


def sample_pieces(pieces: Labelled, seed: int, tied: bool, **sizes: int) -> lattice.Posterior:
    """The posterior as NumPy arrays, with a warning if the chains have not mixed."""
    features, labels = pieces
    with computing():
        key, prior = (
            jax.random.key(seed),
            lattice.Prior.from_features(features, tied_reliability=tied),
        )
        posterior = lattice.sample_posterior(key, features, labels, prior=prior, **sizes)
        posterior = jax.tree.map(np.asarray, posterior)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(posterior)):
        raise FloatingPointError("The sampler gave NaN. Check the data for extreme values.")
    posterior.check()
    return posterior


def predict_windows(posterior: lattice.Posterior, features: lattice.Features) -> lattice.Prediction:
    steps = len(features.observed)
    features, _ = padded((features, np.zeros(steps, int)), rounded_up(steps))
    draws = posterior.thinned(_DRAWS_IF_LONG if steps > _LONG else _PREDICTIVE_DRAWS)
    with computing():
        found = lattice.predict(draws, features)
        return jax.tree.map(lambda x: np.asarray(x)[:steps], found)


def posterior_state(posterior: lattice.Posterior) -> dict[str, Any]:
    return {"draws": dict(vars(posterior.draws)), "summaries": posterior.summaries}


def posterior_from_state(state: dict[str, Any]) -> lattice.Posterior:
    return lattice.Posterior(lattice.FusionModel(**state["draws"]), state["summaries"])
