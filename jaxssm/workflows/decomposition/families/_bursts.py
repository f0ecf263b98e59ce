"""Eyes, muscle and transients: the switching model, fitted to windows and run over a timeline."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm import switching
from jaxssm.numerics import round_up
from jaxssm.switching import SwitchingModel
from jaxssm.workflows.decomposition.naming import Scene, Verdict

WINDOW, LANES = 4096, 16  # steps in a window, and the most windows that run at once

_MARGIN_SECONDS = 1.5
_SLOTS = 8
_LEAST_EVIDENCE = 10  # nats
_PER_SOURCE = "dynamics", "levels", "transition", "trust"
# Eyes never quite rest. Many channels can tell their small movements from the brain; few cannot.
_RESTLESSNESS, _MANY_CHANNELS = 0.5, 19
_RARE = 8  # A transient starts this many times louder, so that its direction keeps its slow waves.


class FoundBursts(NamedTuple):
    model: SwitchingModel
    kept: np.ndarray  # indices of the verdicts
    evidence: np.ndarray
    errors: np.ndarray  # the posterior deviation of each source


def fit_bursts(scene: Scene, basis: np.ndarray, verdicts: Sequence[Verdict]) -> FoundBursts:
    """The model sees y @ basis.

    It is not refined by `switching.fit`. On real EEG that gained nothing, and could turn a blink's
    pattern towards the muscle that comes with it, since whitening stresses high frequencies.
    """
    offers = [v.offer._replace(pattern=v.offer.pattern @ basis) for v in verdicts]
    model = switching.assemble(y := scene.y @ basis, scene.mask, scene.sfreq, offers)
    kinds, levels = np.array([verdict.kind for verdict in verdicts]), np.array(model.levels)
    levels[kinds == "transient", 1:] *= _RARE
    model = _with(model, levels=levels.copy())
    y, mask = _in_lanes(y, scene.mask)
    found = jax.device_get(switching.smooth(_padded(model), y, mask))
    restless = _RESTLESSNESS * min((y.shape[-1] - 1) / (_MANY_CHANNELS - 1), 1) ** 2
    for n in np.flatnonzero(kinds == "eye").tolist():
        levels[n] += restless * switching.noise_level(model, n, "slow", scene.sfreq)
    steady_eyes = (kinds == "eye") & (restless > _RESTLESSNESS / 2)
    kept = np.flatnonzero((found.evidence[: len(kinds)] > _LEAST_EVIDENCE) | steady_eyes)
    model = _only(_with(model, levels=levels), kept)
    errors = np.sqrt(found.variances[mask].mean(axis=0))
    return FoundBursts(model, kept, found.evidence[kept], errors[kept])


def separate_bursts(
    model: SwitchingModel, y: np.ndarray, mask: np.ndarray, sfreq: float
) -> tuple[np.ndarray, np.ndarray]:
    """The sources and their likeliest levels, each as (steps, sources)."""
    count, margin = len(model.trust), round(_MARGIN_SECONDS * sfreq)
    means, levels = np.zeros((len(y), count)), np.zeros((len(y), count), np.int8)
    hop, padded = WINDOW - 2 * margin, _padded(model)
    starts = np.arange(0, len(y), hop)
    for first in range(0, len(starts), LANES):
        index = starts[first : first + LANES, None] + np.arange(WINDOW) - margin
        inside, index = (index >= 0) & (index < len(y)), np.clip(index, 0, len(y) - 1)
        lanes = _in_lanes(y[index], mask[index] & inside, LANES if first else 1)
        found = jax.device_get(switching.smooth(padded, *lanes))
        chosen = np.repeat(found.probabilities.argmax(axis=-1), model.frame, axis=1)
        place = slice(starts[first], starts[first] + LANES * hop)
        for whole, part in ((means, found.means), (levels, chosen)):
            whole[place] = part[:, margin : margin + hop, :count].reshape(-1, count)[
                : len(y[place])
            ]
    return means, levels


def _in_lanes(y: np.ndarray, mask: np.ndarray, least: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Padded to one of a few shapes, so that recordings share compiled programs."""
    spare = 0, round_up(len(y), least, per_octave=1) - len(y)
    return np.pad(y, (spare, (0, 0), (0, 0))), np.pad(mask, (spare, (0, 0)))


def _with(model: SwitchingModel, **changes: Any) -> SwitchingModel:
    return dataclasses.replace(model, **changes)


def _only(model: SwitchingModel, chosen: np.ndarray) -> SwitchingModel:
    parts = {name: getattr(model, name)[chosen] for name in _PER_SOURCE}
    return _with(model, mixing=model.mixing[:, chosen], **parts)


def _padded(model: SwitchingModel) -> SwitchingModel:
    slots = np.arange(round_up(count := len(model.trust), _SLOTS))
    model = _only(model, np.minimum(slots, count - 1))
    return _with(model, mixing=model.mixing * (slots < count))
