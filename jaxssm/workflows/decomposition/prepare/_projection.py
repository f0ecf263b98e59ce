"""The projectors and the compensation that MNE has applied to data."""

import mne
import numpy as np

from jaxssm.workflows.decomposition.prepare._recording import Data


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
