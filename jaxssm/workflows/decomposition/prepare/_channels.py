"""Choosing a recording's channels, and finding them again in other data."""

from collections.abc import Sequence

import numpy as np

from jaxssm.io import loosely, some
from jaxssm.workflows.decomposition.prepare._recording import Data, channels_of

_BRAIN = ("eeg", "mag", "grad", "ecog", "seeg", "dbs", "csd")


def choose_channels(data: Data, wanted: str | Sequence[str | int] | None) -> list[str]:
    """By name, index or type, as ordered. The default is all brain channels, less bad ones."""
    names, types, bads = channels_of(data)
    loose = [loosely(name) for name in names]
    chosen = [] if wanted is not None else [n for n, kind in enumerate(types) if kind in _BRAIN]
    for entry in [wanted] if isinstance(wanted, str | int) else [] if wanted is None else wanted:
        text = str(entry)
        kinds = ("mag", "grad") if text == "meg" else (text,)
        found = (
            [n for n, name in enumerate(names) if name == entry]
            or [n for n, name in enumerate(loose) if name == entry and loose.count(name) == 1]
            or [n for n, kind in enumerate(types) if kind in kinds]
            or [n for n in range(len(names)) if str(n) == text]
            or [n for n, name in enumerate(loose) if name == loosely(text)]
        )
        if not found:
            raise ValueError(f"There is no channel {entry!r}. The recording has {some(names)}.")
        chosen += found
    good = [names[n] for n in dict.fromkeys(chosen) if names[n] not in bads]
    if not good:
        raise ValueError(
            f"No good EEG or MEG channel was chosen among {some(names)}. "
            "Name some with --channels (channels= in Python)."
        )
    return good


def rows_of(data: Data, names: Sequence[str]) -> list[int]:
    """Where the named channels are in `data`."""
    present = channels_of(data)[0]
    loose = {loosely(name): name for name in present}
    names = [name if name in present else loose.get(loosely(name), name) for name in names]
    if absent := [name for name in names if name not in present]:
        raise ValueError(
            f"The data lack the fitted channels {some(absent)}. Give data that have them, "
            "or decompose again with the channels in common."
        )
    return [present.index(name) for name in names]


def match_rows(data: Data, names: list[str], among: list[str], named: bool) -> list[int]:
    """Where the channels `names` are, which were chosen from `among`. Arrays go by position."""
    present = channels_of(data)[0]
    if named and not isinstance(data, np.ndarray):
        return rows_of(data, names)
    if len(present) == len(among):
        return [among.index(name) for name in names]
    if len(present) != len(names):
        raise ValueError(
            f"The data have {len(present)} channels, and the model was fitted on {len(names)}. "
            "Without names, give those channels in the same order."
        )
    return list(range(len(names)))
