"""Each rhythm's power in each trial, as a tidy table."""

import mne
import numpy as np
import pandas as pd

from jaxssm.io import seconds_in
from jaxssm.numerics import warn
from jaxssm.workflows.decomposition import prepare as inputs
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._subtraction import sources_in
from jaxssm.workflows.decomposition._summary import names_of

_NO_CONDITIONS = "bad", "edge"


def trial_powers(
    found: FittedSources, given: inputs.DataOrPath, sfreq: float | None
) -> pd.DataFrame:
    data, rate, channels = found._locate(given, sfreq)
    marks = inputs.extract(data, rate, channels)
    trials, spans = _trials(data, marks)
    rows = np.flatnonzero(np.array(found.kinds, str) == "rhythm")
    courses = np.moveaxis(sources_in(found, data, rate, channels)[..., rows, :], -2, 0)
    good = ~marks.bad & np.isfinite(marks.samples).any(axis=0)
    steps = int(np.prod(courses.shape[1:]))
    good, spans = good[np.arange(steps) * len(good) // steps], np.rint(spans * (steps / len(good)))
    squares = np.vstack([courses.reshape(len(rows), steps) ** 2 * good, good])
    sums = np.array([squares[:, a:b].sum(axis=1) for a, b in spans.astype(int).clip(0, steps)])
    if not (used := sums.all(axis=1)).all():
        warn(f"{np.sum(~used)} of {len(sums)} trials have no good data, and were left out.")
    usual = [np.mean(found.sources[..., n, :][found.used] ** 2) for n in rows]
    sources = pd.DataFrame({"source": rows, "name": names_of(found, rows)})
    table = trials[used].merge(sources, how="cross")
    return table.assign(power=10 * np.log10(sums[used, :-1] / sums[used, -1:] / usual).ravel())


def _trials(data: inputs.Data, marks: inputs.Recording) -> tuple[pd.DataFrame, np.ndarray]:
    """With each one's first sample and its end, as if epochs were laid end to end."""
    if isinstance(data, mne.io.BaseRaw):
        texts = data.annotations.description.tolist()
        spans = np.rint(seconds_in(data, data.annotations) * marks.sfreq)
        kept = np.array([not text.lower().startswith(_NO_CONDITIONS) for text in texts], bool)
        if not (kept := kept & (spans[:, 1] > spans[:, 0])).any():
            raise ValueError(
                "The recording has no annotations with a duration, so it has no trials. Give "
                "them one, or pass Epochs."
            )
        conditions, spans = [texts[n] for n in np.flatnonzero(kept)], spans[kept]
    else:
        count = marks.epochs or 1
        times = len(marks.bad) // count
        conditions, spans = [""] * count, times * (np.arange(count)[:, None] + [0, 1])
        if isinstance(data, mne.BaseEpochs):
            names = {code: name for name, code in data.event_id.items()}
            conditions = [names[code] for code in data.events[:, 2]]
    return pd.DataFrame({"trial": range(len(spans)), "condition": conditions}), spans
