"""The saved format: arrays in safetensors, and everything else as JSON in its metadata."""

import hashlib
import importlib.metadata
import json
from typing import Any, Self

import numpy as np
import safetensors
import safetensors.numpy

from jaxssm.io._atomic import PathLike, check_readable, output_file

FORMAT = 5

State = dict[str, Any]


class Saveable:
    """Gives `save` to a class that `jaxssm.load` knows by name.

    Its state is a nest of dicts with string keys, lists, tuples, arrays and JSON scalars.
    """

    def _state(self) -> State:
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: State) -> Self:
        raise NotImplementedError

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one file, which `jaxssm.load` opens.

        Args:
            path: the file, by custom with the suffix .safetensors.
            overwrite: whether to replace one that exists.

        Raises:
            FileExistsError: if the file exists, and `overwrite` is False.
        """
        tensors: dict[str, np.ndarray] = {}
        state = json.dumps(_encode(self._state(), tensors))
        ours = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("jaxssm."))
        metadata = {
            "format": str(FORMAT),
            "jaxssm": importlib.metadata.version("jaxssm"),
            "kind": ours.__name__,
            "state": state,
            "sha256": _digest(state, tensors),
        }
        with output_file(path, overwrite) as scratch:
            scratch.write_bytes(safetensors.numpy.save(tensors, metadata))


def read_saved(path: PathLike) -> tuple[str, State]:
    """The name of the saved object's class, and its state."""
    path = check_readable(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the .safetensors file in it.")
    damaged = f"{path} is damaged, or is not a saved jaxssm result. Copy it again, or refit."
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            version, writer = int(metadata["format"]), metadata["jaxssm"]
            tensors = {name: file.get_tensor(name) for name in list(file.keys())}
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(damaged) from error
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from jaxssm {writer}, and this jaxssm reads up to "
            f"format {FORMAT}. Upgrade jaxssm."
        )
    state = metadata.get("state", "")
    if "kind" not in metadata or metadata.get("sha256") != _digest(state, tensors):
        raise ValueError(damaged)
    return metadata["kind"], _decode(json.loads(state), tensors)


def _digest(state: str, tensors: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(state.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{tensor.shape}".encode())
        digest.update(tensor.tobytes())
    return digest.hexdigest()


def _encode(value: Any, tensors: dict[str, np.ndarray], name: str = "") -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {k: _encode(v, tensors, f"{name}/{k}") for k, v in value.items()}}
    if isinstance(value, list | tuple):
        items = [_encode(item, tensors, f"{name}/{i}") for i, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    if not hasattr(value, "__array__"):
        raise TypeError(f"{name[1:]} cannot be saved: it is a {type(value).__name__}.")
    array = np.asarray(value)
    if array.dtype.kind in "UO":
        return {"text" if array.dtype.kind == "U" else "objects": _encode(array.tolist(), tensors)}
    tensors[name] = np.require(array, requirements="C")
    return {"tensor": name}


def _decode(value: Any, tensors: dict[str, np.ndarray]) -> Any:
    match value:
        case list():
            return [_decode(item, tensors) for item in value]
        case {"dict": fields}:
            return {key: _decode(item, tensors) for key, item in fields.items()}
        case {"tuple": items}:
            return tuple(_decode(items, tensors))
        case {"text": items}:
            return np.array(items, dtype=str)
        case {"objects": items}:
            return np.array(_decode(items, tensors), dtype=object)
        case {"tensor": name}:
            return tensors[name]
    return value
