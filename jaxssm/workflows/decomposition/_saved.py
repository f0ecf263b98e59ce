"""A decomposition's saved state, in any format, as the objects that it stands for."""

from typing import Any

import numpy as np

from jaxssm.factorial import Source
from jaxssm.numerics import Status
from jaxssm.workflows.decomposition.families import (
    FACTOR_MODELS,
    Artefacts,
    FactorSeparator,
    LinearSeparator,
    Separator,
    SpectralSeparator,
    WhitenedFactorSeparator,
)
from jaxssm.workflows.decomposition.naming import Peak, share_in_place
from jaxssm.workflows.decomposition.prepare import USUAL_SUPPLIES

_UNKNOWN = {"supplies": USUAL_SUPPLIES, "projected": None, "compensation": None}  # in older files


def restored(state: dict[str, Any]) -> dict[str, Any]:
    separator: type[Separator] = LinearSeparator
    aperiodic = state["settings"]["background"] == "aperiodic"
    if state["settings"]["model"] in FACTOR_MODELS:
        separator = WhitenedFactorSeparator if aperiodic else FactorSeparator
    elif aperiodic:
        separator = SpectralSeparator
    state = state if "artefacts" in state else _from_format_1(state)
    return (
        _UNKNOWN
        | state
        | {
            "artefacts": state["artefacts"] and Artefacts.from_state(state["artefacts"]),
            "proposed": tuple(Source(**source) for source in state["proposed"]),
            "status": Status[state["status"]],
            "separator": separator.from_state(state["separator"]),
        }
    )


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """It has steady sources alone, and no confidences."""
    peaks = map(Peak, state["frequencies"], state["bandwidths"], state["kinds"])
    sources = zip(np.moveaxis(state["sources"], -2, 0), peaks, strict=True)
    return state | {
        "confidence": np.array([share_in_place(x, state["sfreq"], peak) for x, peak in sources]),
        "notes": [
            "This result was saved before jaxssm looked for eyes, muscle, heart and transients, "
            "so it cannot remove them. Decompose the recording again."
        ],
        "changes": [],
        "combination": None,
        "artefacts": None,
        "spans": np.zeros((0, 3), int),
    }
