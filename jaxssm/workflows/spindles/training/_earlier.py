"""Detectors that were saved in formats 1 to 4, which have no upper level."""

from typing import Any

import numpy as np

from jaxssm.workflows.spindles._settings import SETTINGS, SHORTEST, STRONG, WINDOW


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """With an upper level that is certain, and gives the events that the detector gave.

    Those were the chain's runs above the threshold, with its own probabilities. Or there were
    weights, of a regression on the runs of strong power, with the same evidence in other units.
    """
    if "floor" in state:
        return state
    slopes, strictness = SETTINGS["chapter"].marking
    floor = "threshold"
    if (weights := state.get("weights")) is not None:
        intercept, power, share, length, loud, outside = weights
        windows = SHORTEST * SETTINGS["default"].phases / WINDOW
        strictness = -(intercept + power * np.log(STRONG) + length * np.log(windows))
        slopes, floor = (power, share, length, -loud, -outside, 0), "power"
    values: dict = {
        "slopes": slopes,
        "strictness": [strictness],
        "sleepers": [0],
        "sleeper_spread": 0,
    }
    posterior = state["posterior"]
    shape = posterior["draws"]["initial"].shape[:2]
    marking = {name: np.full(shape + np.shape(x), x, float) for name, x in values.items()}
    posterior = posterior | {"summaries": posterior["summaries"] | marking}
    return state | {"posterior": posterior, "floor": floor, "scorers": [""]}
