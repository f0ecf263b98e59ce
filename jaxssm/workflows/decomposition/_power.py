"""How much power a cleaning took, by kind and by band, from windows all over the recording."""

from collections.abc import Callable

import numpy as np
import scipy

from jaxssm.workflows.decomposition._events import Courses, Events, trouble
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition.prepare import Recording

BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}
CAUSES = ("eye", "muscle", "heart", "transient", "electrode", "mains", "other")

_SECONDS, _MOST_WINDOWS = 2, 120
_FEWEST_SAMPLES = 16
_HUM_REACH = 1.5  # Hz on each side of a line

Pair = Callable[[slice], tuple[np.ndarray, np.ndarray]]  # the usable channels, before and after


class Powers:
    """Sums over the windows, for each channel. `marks` has the whole recording's bad stretches."""

    def __init__(self, found: FittedSources, chosen: list[int], marks: Recording, pair: Pair):
        self._found, self._chosen, self._marks, self._pair = found, chosen, marks, pair
        longest = len(marks.bad) // (marks.epochs or 1)
        self._size = min(max(round(_SECONDS * marks.sfreq), _FEWEST_SAMPLES), longest)
        self._hertz = np.fft.rfftfreq(self._size, 1 / marks.sfreq)
        self._kinds = {kind: np.zeros(found._usable.sum()) for kind in (*CAUSES, "all")}
        self._bands: list[np.ndarray] = []  # for each window: before and after, channels, bands

    def add(self, wanted: list[int], part: Courses, events: Events) -> None:
        """One section, with the courses of the `wanted` sources."""
        (first, courses, _), found, size = part, self._found, self._size
        marks, hertz, stop = self._marks, self._hertz, first + part[1].shape[1]
        _, moving, lost = trouble(found, events, stop // size * 8 + 8)
        lines = [found.frequencies[n] for n in self._chosen if found._fitted_kinds[n] == "mains"]
        hum = np.any(np.abs(hertz[:, None] - lines) <= _HUM_REACH, axis=1)
        rest, kinds = (hertz >= 1) & ~hum, np.array(found.kinds, str)[wanted]
        kinds = np.where(np.isin(kinds, CAUSES), kinds, "other")
        mixing = found.mixing[found._usable][:, wanted] * np.isin(wanted, self._chosen)
        bands = np.array([(hertz >= low) & (hertz < high) for low, high in BANDS.values()]).T
        bad = np.isin(found._usable_names, found.bad_channels)
        step = size if marks.epochs else max(size // 2, 1)
        starts = np.arange(first, stop - size + 1, step)
        for start in starts[:: len(marks.bad) // step // _MOST_WINDOWS + 1]:
            span = slice(start, start + size)
            bins = slice(start * len(lost) // stop, span.stop * len(lost) // stop + 1)
            broken = np.any((marks.breaks > start) & (marks.breaks < span.stop))
            if broken or marks.bad[span].any() or lost[bins].any():
                continue
            old, new = _spectra(np.stack(self._pair(span)))
            sources = _spectra(courses[:, start - first : span.stop - first])[:, rest]
            known = (old.any(axis=1) & new.any(axis=1))[:, None]
            old, new = old * known, new * known
            left = (old - new)[:, rest]
            for kind in set(kinds):
                own = known * mixing[:, kinds == kind] @ sources[kinds == kind]
                self._kinds[kind] += _power(own).sum(axis=1)
                left -= own
            # The rest is noise without a source.
            noise, moved = _power(left).sum(axis=1), moving[:, bins].any(axis=1) & ~bad
            self._kinds["transient"] += noise * moved
            self._kinds["electrode"] += noise * ~moved
            self._kinds["mains"] += _power((old - new)[:, hum]).sum(axis=1)
            self._kinds["all"] += _power(old[:, hertz >= 1]).sum(axis=1)
            self._bands.append(np.stack([_power(old) @ bands, _power(new) @ bands]))

    def figures(self) -> dict[str, float]:
        """Each channel counts alike, so that a wild one does not stand for all."""
        if not (seen := self._kinds["all"] > 0).any():
            return {}
        kinds = {kind: self._kinds[kind][seen] / self._kinds["all"][seen] for kind in CAUSES}
        figures = {f"removed_{kind}": x.clip(0, 1).mean() for kind, x in kinds.items()}
        bands, tiny = np.array(self._bands)[:, :, seen], np.finfo(float).tiny
        (old, new), usual = bands.sum(axis=0), np.median(bands, axis=0)
        shares = np.mean(np.clip((old - new) / (old + tiny), 0, 1), axis=0)
        held = dict(zip(BANDS, old.any(axis=0), strict=True))
        figures |= {f"removed_{x}": y for x, y in zip(BANDS, shares, strict=True) if held[x]}
        if held["alpha"]:
            figures["lost"] = np.median((usual[0] - usual[1]) / (usual[0] + tiny), axis=0)[2]
        if self._hertz[-1] >= BANDS["gamma"][1] and held["theta"]:
            density = usual[1] / np.ptp(list(BANDS.values()), axis=1) + tiny
            figures["flatness"] = np.median(density[:, -1] / density[:, :3].max(axis=1))
        return {name: float(value) for name, value in figures.items()}


def _spectra(rows: np.ndarray) -> np.ndarray:
    """Less each row's trend. A row with a gap counts as zeros."""
    rows = np.where(np.isfinite(rows).all(axis=-1, keepdims=True), rows, 0)
    ramp = np.linspace(-1, 1, rows.shape[-1])
    rows = rows - rows.mean(axis=-1, keepdims=True)
    rows -= (rows @ ramp / (ramp @ ramp))[..., None] * ramp
    return scipy.fft.rfft(rows * np.hanning(len(ramp)))


def _power(spectra: np.ndarray) -> np.ndarray:
    return spectra.real**2 + spectra.imag**2
