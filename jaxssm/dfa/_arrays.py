"""A model as named arrays, for saving. The factors of its data are left behind."""

import jax
import numpy as np

from jaxssm.dfa._factors import Factors
from jaxssm.dfa._model import DFA, Networks
from jaxssm.dfa._network import Network
from jaxssm.dfa._priors import Gaussian, Scales


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="_")


def to_arrays(model: DFA) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(model._networks)
    named = {_name(path): leaf for path, leaf in leaves}
    return jax.device_get(named | {"offset": model._offset, "scale": model._scale})


def from_arrays(arrays: dict[str, np.ndarray]) -> DFA:
    """A model with no steps, to give to `infer`."""
    gaussian = Gaussian(0, 0)  # type: ignore[arg-type]
    scales = Scales(gaussian, gaussian, gaussian)
    outline = Network(gaussian, gaussian, scales, scales)
    networks = jax.tree.map_with_path(
        lambda path, _: np.asarray(arrays[_name(path)]), Networks(outline, outline)
    )
    empty = np.zeros((0, networks.dynamics.noise.values.mean.size), arrays["scale"].dtype)
    factors = Factors(*[empty] * len(Factors._fields))  # type: ignore[arg-type]
    return DFA(networks, factors, np.int32(0), arrays["offset"], arrays["scale"])  # type: ignore[arg-type]
