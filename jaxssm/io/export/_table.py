"""From a recording to a table."""

import mne
import numpy as np
import pandas as pd

from jaxssm.io.recordings import OWN_TIME, origin_of


def to_table(raw: mne.io.BaseRaw) -> pd.DataFrame:
    """A recording from a table gets back that table's rows, columns and units; others are in SI."""
    origin, data = origin_of(raw), raw.get_data()
    layout = origin.layout
    if layout:
        data = data / np.array([origin.factor(name) for name in raw.ch_names])[:, None]
    same = layout and layout.samples.max() + 1 == raw.n_times and [*layout.columns] == raw.ch_names
    if not (layout and same):
        table = pd.DataFrame(data.T, columns=raw.ch_names)
        table.insert(0, OWN_TIME, raw.times, allow_duplicates=True)
        return table
    table = layout.table.copy()
    for row, column in zip(data, layout.columns.values(), strict=True):
        old, new = table.iloc[:, column].to_numpy(), row[layout.samples]
        kept = (layout.samples < 0) | np.isnan(old) | np.isclose(old, new, 1e-14, 0)
        table.isetitem(column, np.where(kept, old, new))
    names = {column: name for name, column in layout.columns.items()}
    table.columns = pd.Index(
        [x if isinstance(x, str) else names.get(n, "") for n, x in enumerate(table)], dtype=object
    )
    if layout.seconds is not None:
        table = table.drop(columns=OWN_TIME, errors="ignore")
        table.insert(0, OWN_TIME, layout.seconds)
    return table
