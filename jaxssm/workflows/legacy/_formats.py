"""From the state of an older file to that of the present format."""

import dataclasses
from typing import Any

import numpy as np
import scipy

from jaxssm import separation
from jaxssm.factorial import Source
from jaxssm.workflows.legacy._artefacts import Artefacts
from jaxssm.workflows.sources import Peak, share_in_place

_MUSCLE = np.array([0.4, 0.5, 0.7, 1.3, 1.0, 0.2, 0.05, 0.02])  # its fixed spectrum, band by band


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    unknown = {"supplies": separation.USUAL_SUPPLIES, "projected": None, "compensation": None}
    state = unknown | (state if "artefacts" in state else _from_format_1(state))
    steady = sum(kind not in separation.SWITCHING for kind in state["kinds"])
    own = np.eye(steady) if state["combination"] is None else state["combination"]
    settings = {"switching": False, "line_freq": None} | state["settings"]
    known, listed = settings.pop("known_mixing", False), settings["sources"] == "listed"
    if listed:
        proposed = state["proposed"][: len(state["proposed"]) - len(state["kinds"]) + steady]
        pairs = settings["model"] in ("dfa", "ndfa")
        settings["sources"] = [vars(Source(**each)) for each in proposed[:: 2 if pairs else 1]]
    settings["channels"] = state["ch_names"]
    settings["mixing"] = state["mixing"][:, :steady] if known else None
    combination = scipy.linalg.block_diag(own, np.eye(len(state["kinds"]) - steady))
    return state | {"main": None, "combination": combination, "settings": settings}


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


def with_artefacts(
    model: separation.Model, old: Artefacts, kinds: list[str]
) -> tuple[separation.Model, np.ndarray]:
    """The model with these sources in slots of its own, and each row's weights on those slots."""
    codes = np.array([separation.KINDS.index(kind) for kind in kinds], float)[np.argsort(old.order)]
    weights, count = np.eye(len(codes))[old.order] * old.factors[:, None], len(old.slow)
    columns = []

    def bursts(chosen: np.ndarray, spectrum: np.ndarray | None) -> separation.Bursts:
        """With one spare slot, since there must be some."""
        patterns, own = (np.pad(x[:, chosen], ((0, 0), (0, 1))) for x in (old._patterns, weights))
        zeros = np.zeros(len(chosen) + 1)
        spectra = None if spectrum is None else np.tile(spectrum, (len(zeros), 1))
        parts: tuple = patterns, np.append(codes[chosen], -1), zeros, zeros, spectra
        columns.append(own)
        return separation.Bursts(*parts)

    slow = bursts(np.flatnonzero(old.slow), None)
    fast = bursts(np.flatnonzero(~old.slow), _MUSCLE[: separation.count_bands(model.sfreq)])
    heart = None
    if old.heart and old.rate == model.sfreq:
        before = max(round(separation.HEART_LEAD * old.rate) - old.heart.lead, 0)
        waveforms = np.pad(old.heart.waveforms.T, ((0, 0), (before, round(old.rate))))
        zeros = np.zeros(len(waveforms))
        beat = waveforms[:, : round(old.rate)], old.heart.filter, old.heart.spike
        columns_of = old.heart.patterns, codes[count:], zeros, zeros, zeros
        parts: tuple = *columns_of, *beat, np.float64(old.heart.by_ecg)
        heart = separation.Heart(*parts)
        columns.append(weights[:, count:])
    sensors = model._sensors._replace(scale=old.scale, cov=old.cov)  # type: ignore[arg-type]
    changes: dict[str, Any] = {"_slow": slow, "_fast": fast, "_heart": heart, "_usual": old.usual}
    other = dataclasses.replace(model, _sensors=sensors, **changes)
    return separation.with_switching(model, other), np.hstack(columns)
