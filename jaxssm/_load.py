"""Opening whatever `save` wrote."""

import importlib
import os
from pathlib import Path
from typing import Any

from jaxssm.io import Saveable, read_saved

# A file names only its class, which must be a public one of these packages.
_PACKAGES = (
    "jaxssm.workflows.decomposition",
    "jaxssm.workflows.spindles",
    "jaxssm.workflows.beats",
    "jaxssm.workflows.dcm",
    "jaxssm.classify",
)


def load(path: str | os.PathLike[str]) -> Any:
    """Open what a `save` wrote, or the model in a command's folder. No code in the file is run.

    Args:
        path: the file, or the folder.

    Returns:
        The result or estimator, of the class that was saved.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the file is damaged, or needs a later jaxssm.
    """
    if (inside := Path(path) / "model.safetensors").is_file():
        path = inside
    kind, state = read_saved(path)
    for package in map(importlib.import_module, _PACKAGES):
        found = getattr(package, kind) if kind in package.__all__ else None
        if isinstance(found, type) and issubclass(found, Saveable):
            return found._from_state(state)
    raise ValueError(f"{path} holds a {kind!r}, which this jaxssm does not know. Upgrade jaxssm.")
