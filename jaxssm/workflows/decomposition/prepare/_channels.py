"""A recording's channels: those to fit, those that watch artefacts, and MNE's projectors."""

import re
from collections.abc import Iterable, Sequence

import mne
import numpy as np

from jaxssm.io import loosely, some
from jaxssm.numerics import bridge
from jaxssm.workflows.decomposition.prepare._recording import Data, channels_of, extract
from jaxssm.workflows.decomposition.prepare._resampling import resample

_BRAIN = ("eeg", "mag", "grad", "ecog", "seeg", "dbs", "csd")
_NAMES = {"eog": r"eog|^[lr]oc\b", "ecg": r"e[ck]g", "motion": r"(^|[^a-z])(acc|gyro|motion)"}


def choose_channels(data: Data, wanted: str | Sequence[str | int] | None) -> list[str]:
    """By name, index or type, as ordered. The default is all brain channels, less bad ones."""
    names, types, bads = channels_of(data)
    loose = [loosely(name) for name in names]
    chosen = [] if wanted is not None else [n for n, kind in enumerate(types) if kind in _BRAIN]
    # An EDF gives every channel the type EEG, and then only the name tells.
    watching = re.compile(f"{_NAMES['eog']}|{_NAMES['ecg']}", re.IGNORECASE)
    chosen = [n for n in chosen if not watching.search(names[n])] or chosen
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


def reference_rows(data: Data, kind: str) -> list[int]:
    """Those of the EOG, ECG or motion channels, by type or by name."""
    names, types, bads = channels_of(data)
    good = [(n, name.lower()) for n, name in enumerate(names) if name not in bads]
    return [n for n, name in good if types[n] == kind or re.search(_NAMES[kind], name)]


def read_references(
    data: Data, sfreq: float, rate: float, span: slice, kinds: Iterable[str] = tuple(_NAMES)
) -> dict[str, np.ndarray]:
    """Those that the data have, as (channels, times) at `rate`."""
    found = {}
    for kind in kinds:
        if not (rows := reference_rows(data, kind)):
            continue
        samples = resample(extract(data, sfreq, rows, span), rate).samples
        whole = [bridge(row, ~np.isfinite(row)) for row in samples]
        if alive := [row - np.median(row) for row in whole if np.ptp(row) > 0]:
            found[kind] = np.array(alive)
    return found


def projected_out(data: Data, rows: list[int]) -> np.ndarray:
    """The directions that active projectors have taken from some channels, as (rows, count)."""
    if isinstance(data, np.ndarray):
        return np.zeros((len(rows), 0))
    names, vectors = [data.ch_names[row] for row in rows], [np.zeros((0, len(rows)))]
    good = set(data.ch_names) - set(data.info["bads"])
    for projector in (each["data"] for each in data.info["projs"] if each["active"]):
        weights = dict(zip(projector["col_names"], projector["data"].T, strict=True))
        # One that reaches other channels has emptied no direction among these.
        if all(name in names for name, weight in weights.items() if name in good and weight.any()):
            none = np.zeros(len(projector["data"]))
            vectors.append(np.array([weights.get(name, none) for name in names]).T)
    return span_of_columns(np.vstack(vectors).T)


def span_of_columns(vectors: np.ndarray) -> np.ndarray:
    basis, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    return basis[:, sizes > 0.01]


def compensation_of(data: Data) -> int | None:
    """The grade of CTF's gradient compensation."""
    is_meg = isinstance(data, mne.io.BaseRaw | mne.BaseEpochs) and "meg" in data
    return int(data.compensation_grade or 0) if is_meg else None  # type: ignore[union-attr]
