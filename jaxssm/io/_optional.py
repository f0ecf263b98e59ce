"""Packages that only some formats need."""

import importlib
from types import ModuleType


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
