"""A person's corrections to a fit, as the report saves them. They need no new fit."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxssm.io import some
from jaxssm.separation import KINDS
from jaxssm.workflows.decomposition._fitted import FittedSources

Found = TypeVar("Found", bound=FittedSources)

CHOICES = {"kinds": dict, "keep": list, "remove": list, "bad_channels": list}
_AGAIN = "Make the choices in the report, and download them again."


def model_name(found: FittedSources) -> str:
    """A source's number means something only for one fit."""
    return hashlib.sha256(np.ascontiguousarray(found.mixing).data).hexdigest()[:12]


def read_choices(path: str | os.PathLike[str]) -> dict[str, dict[str, Any]]:
    """Each recording's choices, by its name."""
    try:
        content = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no file {path}. {_AGAIN}") from None
    except ValueError as error:
        raise ValueError(f"{path} is not a file of choices: {error}. {_AGAIN}") from None
    recordings = content.get("recordings") if isinstance(content, dict) else None
    if not isinstance(recordings, dict):
        raise ValueError(f"{path} is not a file of choices: it names no recordings. {_AGAIN}")
    for name, choices in recordings.items():
        _check(choices, f"The choices for {name} in {path}")
    return recordings


def overruled(found: Found, choices: dict[str, Any]) -> Found:
    """The fit with these choices, in place of any earlier ones."""
    _check(choices, "The choices")
    if choices.get("model", model_name(found)) != model_name(found):
        raise ValueError(f"The choices were made for another fit of this recording. {_AGAIN}")
    kinds, numbers = list(found._fitted_kinds), [str(n) for n in range(len(found.kinds))]
    labels, marked = choices.get("kinds", {}), choices.get("bad_channels", [])
    keep, remove = choices.get("keep", []), choices.get("remove", [])
    for what, given, known in (
        ("source", map(str, [*labels, *keep, *remove]), numbers),
        ("kind", labels.values(), [kind for kind in KINDS if kind != "electrode"]),
        ("channel", marked, found.ch_names),
    ):
        if unknown := [each for each in given if each not in known]:
            raise ValueError(
                f"The choices name the {what} {unknown[0]!r}, which is not among "
                f"{some(list(known))}. {_AGAIN}"
            )
    for n, kind in labels.items():
        kinds[int(n)] = kind
    made = {
        "kinds": {str(n): kind for n, kind in labels.items()},
        "keep": sorted({int(n) for n in keep}),
        "remove": sorted({int(n) for n in remove}),
        "bad_channels": [name for name in found.ch_names if name in marked],
    }
    changed = any(made.values())
    return dataclasses.replace(
        found,
        kinds=kinds,
        _choices=made | {"fitted_kinds": list(found._fitted_kinds)} if changed else None,
    )


def _check(choices: object, whose: str) -> None:
    if not isinstance(choices, dict) or not all(
        isinstance(value, (CHOICES | {"model": str}).get(name, ()))
        for name, value in choices.items()
    ):
        raise ValueError(
            f'{whose} must look like {{"kinds": {{"3": "muscle"}}, "keep": [5], '
            f'"bad_channels": ["T7"]}}. {_AGAIN}'
        )
