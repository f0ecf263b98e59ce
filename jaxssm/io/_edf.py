"""EDF, which holds 16-bit samples in whole records and short ASCII names."""

import warnings
from pathlib import Path

import mne
import numpy as np

_LONGEST_NAME = 16


def mend_units(raw: mne.io.BaseRaw) -> None:
    """MNE knows that "UV" means microvolts, yet reads such a channel as if it were in volts."""
    factors = raw._raw_extras[0].get("units", ())
    if len(factors) == len(raw.ch_names):
        stated = np.array([raw._orig_units.get(name) == "µV" for name in raw.ch_names])
        raw._data[stated & (factors == 1)] *= 1e-6


def check_edf(raw: mne.io.BaseRaw) -> None:
    for name in raw.ch_names:
        if len(name) > _LONGEST_NAME or not name.isascii():
            raise ValueError(
                f"EDF cannot hold the channel name {name!r}: it allows {_LONGEST_NAME} ASCII "
                "characters. Write .fif or .csv."
            )
    if {"mag", "grad"} & set(raw.get_channel_types()):
        raise ValueError("EDF cannot hold MEG channels. Write .fif or .csv.")
    if not np.isfinite(raw.get_data()).all():
        raise ValueError("EDF cannot hold the gaps (NaN) in this recording. Write .fif or .csv.")


def write_edf(raw: mne.io.BaseRaw, path: Path) -> None:
    with warnings.catch_warnings(action="ignore"):
        mne.export.export_raw(path, raw, "edf", physical_range="channelwise", verbose="error")
    if (padding := mne.io.read_raw_edf(path, verbose="error").n_times - raw.n_times) > 0:
        warnings.warn(
            f"EDF holds whole records, so {padding} samples were added at the end and marked "
            "BAD_ACQ_SKIP. Write .fif to keep the length.",
            stacklevel=2,
        )
