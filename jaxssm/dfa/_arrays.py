"""A model as named arrays, for saving. The factors of its data are left behind."""

import jax
import numpy as np

from jaxssm.dfa._drive import Drive
from jaxssm.dfa._factors import Factors
from jaxssm.dfa._model import DFA, Networks
from jaxssm.dfa._network import Network
from jaxssm.dfa._priors import Gaussian, Scales

_AFFINE = "affine_"  # Older files lack these.


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="_")


def to_arrays(model: DFA) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(model._networks)
    named = {_name(path): leaf for path, leaf in leaves}
    affine = jax.tree.leaves_with_path(model._affine)
    named |= {_AFFINE + _name(path): leaf for path, leaf in affine}
    if (drive := model._factors.drive) is not None:
        named |= {"levels": drive.levels, "switches": drive.transition}
        named["frame"] = np.array(drive.frame)
    return jax.device_get(named | {"offset": model._offset, "scale": model._scale})


def from_arrays(arrays: dict[str, np.ndarray]) -> DFA:
    """A model with no steps, to give to `infer`."""
    gaussian = Gaussian(0, 0)  # type: ignore[arg-type]
    scales = Scales(gaussian, gaussian, gaussian)
    outline = Network(gaussian, gaussian, scales, scales)

    def read(prefix: str) -> Networks:
        both = Networks(outline, outline)
        return jax.tree.map_with_path(lambda at, _: np.asarray(arrays[prefix + _name(at)]), both)

    networks = read("")
    affine = read(_AFFINE) if any(name.startswith(_AFFINE) for name in arrays) else None
    empty = np.zeros((0, networks.dynamics.noise.values.mean.size), arrays["scale"].dtype)
    factors = Factors(*[empty] * 6)  # type: ignore[arg-type]
    if "levels" in arrays:
        drive = Drive.idle(arrays["levels"], arrays["switches"], int(arrays["frame"]))  # type: ignore[arg-type]
        factors = factors._replace(drive=drive)
    return DFA(networks, factors, np.int32(0), arrays["offset"], arrays["scale"], affine)  # type: ignore[arg-type]
