"""When sources are on, and which stretches could not be repaired, in the forms that users take."""

import mne
import numpy as np

from jaxssm.numerics import runs, warn
from jaxssm.separation import SWITCHING
from jaxssm.workflows.decomposition._model import FIRST_ELECTRODE, PASSING, UNREPAIRED
from jaxssm.workflows.decomposition.prepare import Data

BAD = "BAD_unrepaired"


def flags_of(spans: np.ndarray, sources: list[int], times: int) -> np.ndarray:
    """True where any of some sources is on."""
    flags = np.zeros(times, bool)
    for _, start, stop in spans[np.isin(spans[:, 0], sources)]:
        flags[start:stop] = True
    return flags


def annotations_of(
    spans: np.ndarray, kinds: list[str], names: list[str], times: int, sfreq: float, start: float
) -> mne.Annotations:
    members = {kind: [n for n, each in enumerate(kinds) if each == kind] for kind in SWITCHING}
    members["transient"].append(PASSING)
    marks = mne.Annotations([], [], [])
    everywhere = [(*each, ()) for each in (members | {BAD: [UNREPAIRED]}).items()]
    local = [("electrode", [FIRST_ELECTRODE - n], (name,)) for n, name in enumerate(names)]
    for label, sources, channels in (*everywhere, *local):
        if np.isin(spans[:, 0], sources).any():
            first, last = runs(flags_of(spans, sources, times)).T / sfreq
            marks.append(start + first, last - first, [label] * len(first), [channels] * len(first))
    return marks


def mark_unrepaired(data: Data, seconds: np.ndarray, sfreq: float) -> None:
    """Annotate a Raw with the starts and stops, and warn of them in any data."""
    if not len(seconds):
        return
    first, last = seconds.T
    if isinstance(data, mne.io.BaseRaw):
        data.annotations.append(data.first_time + first, last - first, [BAD] * len(first))
        fate = f"They are marked {BAD}."
    elif isinstance(data, mne.BaseEpochs) or data.ndim == 3:
        length = (data.shape[-1] if isinstance(data, np.ndarray) else len(data.times)) / sfreq
        ends = np.column_stack([first, last - 0.5 / sfreq]) // length
        epochs = sorted({n for a, b in ends.astype(int) for n in range(a, b + 1)})
        fate = f"Drop the epochs {epochs}."
    else:
        fate = "Leave out " + ", ".join(f"{a:.1f} to {b:.1f} s" for a, b in seconds) + "."
    warn(f"{np.sum(last - first):.1f} s could not be repaired, and keep their artefacts. {fate}")
