"""A channel is estimated from the others for as long as it is bad, once those are clean."""

import numpy as np

from jaxssm import separation
from jaxssm.io import computing, electrode_places, some
from jaxssm.numerics import bridge, runs, warn
from jaxssm.separation import FEWEST_TO_REPAIR, HUM_PERIOD
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._model import FIRST_ELECTRODE
from jaxssm.workflows.decomposition.prepare import Data, channels_of, samples_of, subtract

_AT_ONCE, _THINNED = 2**16, 8192  # samples
_RIDGE = 1e-3
_LASTING = 0.5  # of the time


def repair_channels(
    found: FittedSources,
    data: Data,
    rate: float,
    rows: list[int],
    gaps: dict[int, np.ndarray],
    repair_bads: bool,
) -> tuple[list[str], np.ndarray]:
    """In place. `gaps` are True where a row, but not every row, is missing or stuck.

    It gives the channels that were repaired, and the starts and stops of the gaps that were not.
    """
    assert found._main and found._main._head
    head, (names, types, marked) = found._main._head, channels_of(data)
    bad = [row for row, flag in zip(rows, head.bad, strict=True) if flag]
    good = [row for row in rows if row not in bad and names[row] not in marked]
    filled, left = [], [np.zeros((0, 2))]
    for row in (row for row in gaps if row in good):
        others = [n for n in good if types[n] == types[row]]
        others = [n for n in others if n not in gaps or not np.any(gaps[n] & gaps[row])]
        if len(others) < FEWEST_TO_REPAIR:
            left.append(runs(gaps[row]) / rate)
        else:
            _fill(samples_of(data), row, others, gaps[row], max(round(HUM_PERIOD * rate), 1))
            filled.append(row)

    able = [row for row in bad if head.noise[rows.index(row)].any() and names[row] not in marked]
    if able:
        scale = found._main._sensors.scale
        _take(data, rows, np.array(scale[:, None] * head.noise / scale), marked)
    lost = [n for n, name in enumerate(names) if repair_bads and name in marked]
    lost += [n for n in found._dead_rows(data) if names[n] not in marked]
    good = [row for row in good if row not in lost]
    able += _stand_in(data, [n for n in lost if types[n] == "eeg"], good, bool(head.placed.any()))

    stuck = [names[n] for n in (*bad, *lost) if n not in able and names[n] not in marked]
    stuck = [name for name in stuck if samples_of(data)[..., names.index(name), :].any()]
    if stuck:
        warn(f"{some(stuck)} could not be repaired: that takes more good channels, with places.")
    if not isinstance(data, np.ndarray):
        data.info["bads"] = [name for name in marked if names.index(name) not in able] + stuck
    return [names[n] for n in sorted(able + filled)], np.concatenate(left)


def warn_of_repairs(
    data: Data, sfreq: float, rows: list[int], repaired: list[str], spans: np.ndarray
) -> None:
    """It also names the channels whose passing noise lasts long. `spans` are in seconds."""
    names, seconds = channels_of(data), samples_of(data)[..., 0, :].size / sfreq
    for n, row in enumerate(rows):
        own = spans[spans[:, 0] == FIRST_ELECTRODE - n, 1:]
        if np.diff(own).sum() > _LASTING * seconds and names[0][row] not in (*repaired, *names[2]):
            repaired = [*repaired, names[0][row]]
    if repaired:
        warn(f"Estimated from the other channels while bad: {', '.join(repaired)}.")


def _thinned(samples: np.ndarray) -> slice:
    return slice(None, None, samples[..., 0, :].size // _THINNED + 1)


def _fill(samples: np.ndarray, row: int, others: list[int], gap: np.ndarray, lag: int) -> None:
    """By regression on the others. What they leave is bridged, so that the ends meet."""
    gap, every = gap.reshape(samples[..., row, :].shape), _thinned(samples)
    lag = min(lag, samples.shape[-1] // 2)
    ends = slice(lag, None, every.step), slice(None, -lag, every.step)
    changes = np.subtract(*(samples[..., end][..., [row, *others], :] for end in ends))
    usable = np.isfinite(changes).all(axis=-2) & ~gap[..., ends[0]] & ~gap[..., ends[1]]
    changes = np.moveaxis(changes, -2, 0)[:, usable].astype(float)
    cov = changes[1:] @ changes.T
    weights = np.linalg.lstsq(cov[:, 1:] * (1 + _RIDGE * np.eye(len(cov))), cov[:, 0])[0]
    for epoch, gone in zip(np.atleast_3d(samples.T).T, np.atleast_2d(gap), strict=True):
        near = np.flatnonzero(gone | np.roll(gone, 1) | np.roll(gone, -1))
        guess = weights @ epoch[:, near][others]
        rest = epoch[row, near] - guess
        guess += bridge(rest, gone[near] | ~np.isfinite(rest))
        epoch[row, gone] = guess[gone[near]]


def _take(data: Data, rows: list[int], noise: np.ndarray, marked: list[str]) -> None:
    """Each row keeps its offset, and what is missing or `marked` stays as it is."""
    samples, ignored = samples_of(data), np.isin(np.array(channels_of(data)[0])[rows], marked)
    thinned = samples[..., :: samples.shape[-1] // _THINNED + 1][..., rows, :]
    level = np.ma.masked_invalid(thinned).mean(axis=-1, keepdims=True).filled(0)
    for first in range(0, samples.shape[-1], _AT_ONCE):
        span = slice(first, first + _AT_ONCE)
        block = samples[..., span][..., rows, :] - level
        absent = ignored[:, None] | ~np.isfinite(block)
        subtract(data, rows, noise, span, np.where(absent, 0, block), absent)


def _stand_in(data: Data, lost: list[int], good: list[int], placed: bool) -> list[int]:
    """Replace channels of which the fit knows nothing, by their places. It gives those it could."""
    if not (lost and placed):
        return []
    samples, (names, types, _) = samples_of(data), channels_of(data)
    places = electrode_places(names, getattr(data, "info", None))
    known = np.isfinite(places).all(axis=1) & (np.array(types) == "eeg")
    lost, good = ([n for n in each if known[n]] for each in (lost, good))
    if not (lost and good):
        return []
    rows, thinned = lost + good, samples[..., _thinned(samples)][..., good, :]
    with computing():
        noise = np.array(separation.noise_by_place(places[rows], np.isin(rows, lost)))
    steps = np.nan_to_num(np.diff(thinned))
    sizes = np.abs(noise[: len(lost), len(lost) :] @ steps).mean(axis=-1).reshape(-1, len(lost))
    # A channel of zeros, where the field is weaker than anywhere else, is the reference itself.
    weakest = sizes.mean(axis=0) < np.abs(steps).mean(axis=-1).reshape(-1, len(good)).mean(0).min()
    for n, row in enumerate(lost):
        noise[n] *= not weakest[n] or samples[..., row, :].any()
    able = [row for n, row in enumerate(lost) if noise[n].any()]
    samples[..., able, :] = 0
    _take(data, rows, noise, [])
    return able
