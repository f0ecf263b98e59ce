"""EDF, which holds 16-bit samples in whole records and short ASCII names."""

import warnings
from pathlib import Path

import edfio
import mne
import numpy as np

_LONGEST_NAME = 16
_STEPS = 2**16 - 1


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
    for name, codes in _triggers(raw).items():
        if np.ptp(codes) > _STEPS:
            raise ValueError(
                f"The codes of {name!r} span more than EDF's 16 bits. Write .fif or .csv."
            )


def _triggers(raw: mne.io.BaseRaw) -> dict[str, np.ndarray]:
    names = [
        name
        for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
        if kind == "stim"
    ]
    rows = {name: raw.get_data([raw.ch_names.index(name)])[0] for name in names}
    return {name: row for name, row in rows.items() if np.all(row == np.rint(row))}


def _with_exact_codes(edf: edfio.Edf, triggers: dict[str, np.ndarray]) -> edfio.Edf:
    """MNE stretches each channel over all 16 bits, after which a code of 1 reads back as 0.9995."""

    def exact(signal: edfio.EdfSignal) -> edfio.EdfSignal:
        codes = triggers[signal.label]
        padded = np.pad(codes, (0, len(signal.data) - len(codes)), "edge")
        limits = codes.min(), codes.min() + _STEPS
        return edfio.EdfSignal(
            padded, signal.sampling_frequency, label=signal.label, physical_range=limits
        )

    return edfio.Edf(
        [exact(signal) if signal.label in triggers else signal for signal in edf.signals],
        patient=edf.patient,
        recording=edf.recording,
        starttime=edf.starttime,
        data_record_duration=edf.data_record_duration,
        annotations=edf.annotations,
    )


def write_edf(raw: mne.io.BaseRaw, path: Path) -> None:
    with warnings.catch_warnings(action="ignore"):
        mne.export.export_raw(path, raw, "edf", physical_range="channelwise", verbose="error")
        if triggers := _triggers(raw):
            _with_exact_codes(edfio.read_edf(path, lazy_load_data=False), triggers).write(path)
    if (padding := mne.io.read_raw_edf(path, verbose="error").n_times - raw.n_times) > 0:
        warnings.warn(
            f"EDF holds whole records, so {padding} samples were added at the end and marked "
            "BAD_ACQ_SKIP. Write .fif to keep the length.",
            stacklevel=2,
        )
