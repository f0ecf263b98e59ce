"""Checking the options of `decompose`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxssm.numerics import check_count
from jaxssm.workflows.decomposition.naming import GROUPS, KINDS

_CHOICES = {
    "model": ("vb", "map", "ml", "dfa", "ndfa"),
    "noise": ("auto", "full", "diagonal"),
    "background": ("auto", "white", "colored"),
    "switching": ("auto", True, False),
}


def check_options(options: dict[str, Any]) -> None:
    for name, allowed in _CHOICES.items():
        if options[name] not in allowed:
            raise ValueError(f"{name} must be one of {allowed}, got {options[name]!r}.")
    least = {"seed": 0, "restarts": 1, "max_iterations": 1, "max_samples": 256}
    for name, bound in least.items():
        if name == "max_samples" and options[name] is None:
            continue
        check_count(name, options[name], bound)
        options[name] = int(options[name])
    if options["line_freq"] is not None:
        if not 10 <= options["line_freq"] <= 1000:
            raise ValueError(f"line_freq must be from 10 to 1000 Hz, got {options['line_freq']}.")
        options["line_freq"] = float(options["line_freq"])
    if not (options["tolerance"] or 0) >= 0:
        raise ValueError(f"tolerance must be zero or more, got {options['tolerance']}.")


def check_kinds(remove: Any) -> list[str]:
    kinds = (
        list(remove) if isinstance(remove, Iterable) and not isinstance(remove, str) else [remove]
    )
    if not all(isinstance(kind, str) and kind in (*KINDS, *GROUPS) for kind in kinds):
        raise ValueError(f"remove takes 'artefacts' or kinds ({', '.join(KINDS)}), got {remove!r}.")
    return kinds


def check_mixing(mixing: np.ndarray, channels: int, sources: int) -> np.ndarray:
    mixing = np.asarray(mixing, float)
    if not sources:
        raise ValueError("A known mixing needs sources= with one entry for each of its columns.")
    if mixing.shape != (channels, sources):
        raise ValueError(
            f"mixing must have shape (channels, sources) = {(channels, sources)}, "
            f"got {mixing.shape}."
        )
    if not (np.isfinite(mixing).all() and mixing.any(axis=0).all()):
        raise ValueError("mixing must be finite, and no column may be all zeros.")
    return mixing
