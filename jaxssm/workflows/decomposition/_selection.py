"""Choosing sources by kind, by group or by index."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxssm.numerics import warn
from jaxssm.separation import GROUPS, KINDS, NOISE, SWITCHING

Selection = str | int | Iterable[str | int]


def entries_of(selection: Selection) -> list[Any]:
    single = isinstance(selection, str) or not isinstance(selection, Iterable)
    return [selection] if single else list(selection)  # type: ignore[arg-type]


def is_repair(kinds: list[str], selection: Selection) -> bool:
    """Whether a valid selection asks for sources that come and go, found or not."""
    named = (entry if isinstance(entry, str) else kinds[entry] for entry in entries_of(selection))
    return any(name in (*GROUPS, *SWITCHING) for name in named)


def noise_kinds(kinds: list[str], selection: Selection) -> list[str]:
    """Those in a valid selection that also hold noise without a source."""
    named = (entry if isinstance(entry, str) else kinds[entry] for entry in entries_of(selection))
    spelt = {kind for name in named for kind in GROUPS.get(name, [name])}
    return [kind for kind in NOISE if kind in spelt]


def select(kinds: list[str], selection: Selection) -> list[int]:
    chosen: set[int] = set()
    entries = entries_of(selection)
    if any(isinstance(entry, bool | np.bool_) for entry in entries):
        raise ValueError("Choose sources by kind or index. For a mask, pass np.flatnonzero(mask).")
    for entry in entries:
        if isinstance(entry, str) and entry in KINDS:
            chosen.update(n for n, kind in enumerate(kinds) if kind == entry)
            if entry not in (*kinds, *NOISE):
                warn(f"No source is of the kind {entry!r}.")
        elif isinstance(entry, str) and entry in GROUPS:
            chosen.update(n for n, kind in enumerate(kinds) if kind in GROUPS[entry])
        elif isinstance(entry, numbers.Integral) and 0 <= int(entry) < len(kinds):
            chosen.add(int(entry))
        else:
            raise ValueError(
                f"There is no source {entry!r}. Give a kind ({', '.join(KINDS)}), "
                f"'artefacts', or an index from 0 to {len(kinds) - 1}."
            )
    return sorted(chosen)


def check_kinds(remove: Selection) -> list[str]:
    """A selection that needs no fit to make sense."""
    kinds = entries_of(remove)
    if not all(isinstance(kind, str) and kind in (*KINDS, *GROUPS) for kind in kinds):
        raise ValueError(f"remove takes 'artefacts' or kinds ({', '.join(KINDS)}), got {remove!r}.")
    return kinds
