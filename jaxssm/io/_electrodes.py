"""Where electrodes are, from their names or their measured places."""

import functools
import re
from collections.abc import Sequence

import mne
import numpy as np

_FEWEST_ELECTRODES = 5
_MONTAGES = ("spherical_1005", "GSN-HydroCel-129", "biosemi128")
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8", "m1": "tp9", "m2": "tp10"}
_EARS = {"a1": "t9", "a2": "t10"}
_DECORATION = re.compile(r"^eeg[ _:-]*|[ _-]+(ref|le|avg|av|ar|car|[am][12]|lm|rm)$|[. ]+$")


@functools.cache
def _montage(name: str) -> dict[str, np.ndarray]:
    known = name in mne.channels.get_builtin_montages()
    montage = mne.channels.make_standard_montage(name if known else "standard_1005")
    places = {label.lower(): place for label, place in montage.get_positions()["ch_pos"].items()}
    return places if known else _on_sphere(places)


def _on_sphere(places: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Older MNE has only a real head's 10-05 system. On the sphere, T7 is 72° below Cz."""
    center = _center(np.array(list(places.values())))
    up = (places["cz"] - center) / np.linalg.norm(places["cz"] - center)
    right = np.cross(places["fpz"] - places["oz"], up)
    right /= np.linalg.norm(right)
    x, y, z = np.array([right, np.cross(up, right), up]) @ (np.array([*places.values()]) - center).T
    down, around = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    down *= np.radians(72) / down[list(places).index("t7")]
    points = np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)
    return dict(zip(places, 0.095 * np.transpose(points), strict=True))


def electrode_places(names: Sequence[str], info: mne.Info | None = None) -> np.ndarray:
    """Each channel's place, right, forward and up from the centre of the head; NaN if unknown.

    Places come from the EEG channels of `info` if it has them, and otherwise from the names.
    """
    unknown = np.full(3, np.nan)
    reference = _shared_reference(names)
    labels = [_DECORATION.sub("", name.lower().strip()).removesuffix(reference) for name in names]
    ten_five, *others = map(_montage, _MONTAGES)
    options = [[ten_five.get((_OLD_NAMES | _EARS).get(x, x), unknown) for x in labels]]
    # Labels such as C3 also occur on caps that number their electrodes, so those must match fully.
    fitting = [cap for cap in others if len(cap) < 2 * len(labels) and cap.keys() >= {*labels}]
    options += [[cap[x] for x in labels] for cap in fitting]
    places = max((np.array(option) for option in options), key=lambda p: np.isfinite(p).sum())
    if info is not None:
        picks = mne.pick_types(info, eeg=True, exclude=[])
        eeg = {info["ch_names"][i]: info["chs"][i]["loc"][:3] for i in picks}
        measured = np.array([eeg[n] if n in eeg and eeg[n].any() else unknown for n in names])
        if np.isfinite(measured).sum() > np.isfinite(places).sum():
            places = measured - _center(measured[np.isfinite(measured).all(axis=1)])
    return places


def bipolar_places(names: Sequence[str]) -> np.ndarray | None:
    """As (channels, 2, 3), if most of the names are pairs such as "FP1-F7"."""
    pairs = [[*_DECORATION.sub("", name.lower().strip()).split("-"), ""][:2] for name in names]
    places = np.stack([electrode_places(ends) for ends in zip(*pairs, strict=True)], axis=1)
    known = np.isfinite(places).all(axis=(1, 2))
    return places if 2 * known.sum() > len(names) and not _shared_reference(names) else None


def _shared_reference(names: Sequence[str]) -> str:
    """The "-cz" of names such as "Fp1-Cz" and "O1-Cz"."""
    ends = {"".join(name.lower().strip().partition("-")[1:]) for name in names} - {""}
    return ends.pop() if len(ends) == 1 and sum("-" in name for name in names) > 1 else ""


def scalp_positions(names: Sequence[str], info: mne.Info | None = None) -> np.ndarray | None:
    """Each channel's place on a flat head of radius 1, NaN if unknown; None if few are known."""
    pairs = bipolar_places(names)
    places = electrode_places(names, info) if pairs is None else pairs.mean(axis=1)
    known = np.isfinite(places).all(axis=1)
    if known.sum() < _FEWEST_ELECTRODES or len(np.unique(places[known], axis=0)) < known.sum():
        return None
    across = np.hypot(places[:, 0], places[:, 1])
    radius = np.arctan2(across, places[:, 2]) / (np.pi / 2)
    flat = places[:, :2] * (radius / np.maximum(across, 1e-12))[:, None]
    if np.linalg.matrix_rank(flat[known] - flat[known].mean(axis=0), tol=0.05) < 2:
        return None
    return flat / max(1, np.nanmax(radius))


def _center(points: np.ndarray) -> np.ndarray:
    """The centre of the sphere that fits the points best."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    return np.linalg.lstsq(design, np.sum(points**2, axis=1))[0][:3]
