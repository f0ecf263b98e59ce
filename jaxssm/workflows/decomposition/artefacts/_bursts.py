"""Eyes, muscle and transients: the switching model, fitted to windows and run over a timeline."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from jaxssm import switching
from jaxssm.io import computing
from jaxssm.numerics import round_up
from jaxssm.switching import Posterior, SwitchingModel
from jaxssm.workflows.decomposition.naming import Named, Searched

WINDOW, LEARNT = 4096, 16  # steps in a window, and the most windows to learn from

_MARGIN_SECONDS = 1.5
_FEWEST_SLOTS = 8
_LANES = {"cpu": 8}  # windows in one call; 16 on other devices
_MOST_THREADS = 4
_LEAST_EVIDENCE = 10  # nats
_PER_SOURCE = "dynamics", "levels", "transition", "trust"
# Eyes never quite rest. Many channels can tell their small movements from the brain; few cannot.
_RESTLESSNESS, _MANY_CHANNELS = 0.5, 19
_RARE = 8  # A transient starts this many times louder, so that its direction keeps its slow waves.


class FoundBursts(NamedTuple):
    model: SwitchingModel
    kept: np.ndarray  # indices among those named
    evidence: np.ndarray
    errors: np.ndarray  # the posterior deviation of each source


def fit_bursts(searched: Searched, basis: np.ndarray, named: Sequence[Named]) -> FoundBursts:
    """The model sees y @ basis.

    It is not refined by `switching.fit`. On real EEG that gained nothing, and could turn a blink's
    pattern towards the muscle that comes with it, since whitening stresses high frequencies.
    """
    offers = [n.offer._replace(pattern=n.offer.pattern @ basis) for n in named]
    model = switching.assemble(y := searched.y @ basis, searched.mask, searched.sfreq, offers)
    kinds, levels = np.array([each.kind for each in named]), np.array(model.levels)
    levels[kinds == "transient", 1:] *= _RARE
    model = _with(model, levels=levels.copy())
    found = list(_smoothed(model, len(y), lambda rows: (y[rows], searched.mask[rows])))
    evidence = np.sum([part.evidence[: len(kinds)] for part in found], axis=0)
    variances = np.concatenate([part.variances for part in found])[: len(y)][searched.mask]
    restless = _RESTLESSNESS * min((y.shape[-1] - 1) / (_MANY_CHANNELS - 1), 1) ** 2
    for n in np.flatnonzero(kinds == "eye").tolist():
        levels[n] += restless * switching.noise_level(model, n, "slow", searched.sfreq)
    steady_eyes = (kinds == "eye") & (restless > _RESTLESSNESS / 2)
    kept = np.flatnonzero((evidence > _LEAST_EVIDENCE) | steady_eyes)
    model = _only(_with(model, levels=levels), kept)
    return FoundBursts(model, kept, evidence[kept], np.sqrt(variances.mean(axis=0))[kept])


def separate_bursts(
    model: SwitchingModel, y: np.ndarray, basis: np.ndarray, mask: np.ndarray, sfreq: float
) -> tuple[np.ndarray, np.ndarray]:
    """The sources of y @ basis and their likeliest levels, each as (steps, sources)."""
    count, margin = len(model.trust), round(_MARGIN_SECONDS * sfreq)
    means, levels = np.zeros((len(y), count)), np.zeros((len(y), count), np.int8)
    starts, done = np.arange(0, len(y), hop := WINDOW - 2 * margin), 0

    def windows(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        index = starts[rows, None] + np.arange(WINDOW) - margin
        inside, index = (index >= 0) & (index < len(y)), np.clip(index, 0, len(y) - 1)
        return y[index] @ basis, mask[index] & inside

    for found in _smoothed(model, len(starts), windows):
        chosen = np.repeat(found.probabilities.argmax(axis=-1), model.frame, axis=1)
        place = slice(done, done := min(done + len(chosen) * hop, len(y)))
        for whole, part in ((means, found.means), (levels, chosen)):
            rows = part[:, margin : margin + hop, :count].reshape(-1, count)
            whole[place] = rows[: place.stop - place.start]
    return means, levels


def _smoothed(
    model: SwitchingModel, count: int, windows: Callable[[slice], tuple[np.ndarray, np.ndarray]]
) -> Iterator[Posterior]:
    """`count` windows, a few at a time. One compiled program thus serves every length."""
    model, lanes = _padded(model), _LANES.get(jax.default_backend(), 16)

    def smoothed(first: int) -> Posterior:
        y, mask = windows(slice(first, first + lanes))
        spare = (0, lanes - len(y)), (0, 0), (0, len(model.mixing) - y.shape[-1])
        with computing():
            return jax.device_get(
                switching.smooth(model, np.pad(y, spare), np.pad(mask, spare[:2]))
            )

    yield smoothed(0)  # alone, or each thread would compile
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        yield from pool.map(smoothed, range(lanes, count, lanes))


def _with(model: SwitchingModel, **changes: Any) -> SwitchingModel:
    return dataclasses.replace(model, **changes)


def _only(model: SwitchingModel, chosen: np.ndarray) -> SwitchingModel:
    parts = {name: getattr(model, name)[chosen] for name in _PER_SOURCE}
    return _with(model, mixing=model.mixing[:, chosen], **parts)


def _padded(model: SwitchingModel) -> SwitchingModel:
    """With idle sources and empty channels, up to one of a few shapes."""
    channels, count = model.mixing.shape
    slots = np.arange(round_up(count, _FEWEST_SLOTS, per_octave=1))
    model = _only(model, np.minimum(slots, count - 1))
    spare = 0, round_up(channels, _FEWEST_SLOTS, per_octave=2) - channels
    return _with(
        model,
        mixing=np.pad(model.mixing * (slots < count), (spare, (0, 0))),
        unmixing=scipy.linalg.block_diag(model.unmixing, np.eye(spare[1])),
        background=np.pad(model.background, (spare, (0, 0))),
        background_var=np.pad(model.background_var, spare, constant_values=1),
    )
