"""Errors with a remedy: for a package that is not installed, and data that cannot be used."""

import importlib
from types import ModuleType

import numpy as np


class MissingPackageError(ModuleNotFoundError, ValueError):
    """The commands show a ValueError as one line."""


def require(module: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise missing_package(module, purpose) from error


def missing_package(module: str, purpose: str) -> MissingPackageError:
    package = module.replace("_", "-")
    return MissingPackageError(f"{purpose} needs {package}. Install it: pip install {package}")


def cut_short(path: object) -> ValueError:
    return ValueError(f"{path} is cut short: its header promises more. Copy or export it again.")


def holds_epochs(path: object) -> ValueError:
    return ValueError(
        f"{path} holds epochs or their average. Give the continuous recording, or in Python read "
        "them with MNE (mne.read_epochs and the like) and pass the Epochs."
    )


def check_chunk(chunk: np.ndarray, channels: set[int]) -> None:
    """It must have one of these numbers of channels."""
    if chunk.dtype.kind in "iuf" and chunk.ndim == 2 and len(chunk) in channels:
        return
    remedy = "Give the channels of the fit, and the same ones each time."
    if chunk.ndim == 1:
        remedy = "For one sample pass sample[:, None], and for one channel samples[None]."
    elif chunk.ndim == 2 and len(chunk) not in channels and chunk.shape[1] in channels:
        remedy = "Time comes last: pass chunk.T."
    raise ValueError(
        f"chunk must be real numbers shaped ({' or '.join(map(str, sorted(channels)))} channels, "
        f"samples), got {chunk.dtype} of {chunk.shape}. {remedy}"
    )
