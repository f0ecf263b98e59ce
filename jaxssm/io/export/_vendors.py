"""BrainVision through pybv, and EEGLAB through eeglabio.

MNE's exporters would take a trigger for a voltage, and leave out types and breaks.
"""

import errno
import re
import warnings
from pathlib import Path

import mne
import numpy as np

from jaxssm.io._checks import require
from jaxssm.io.recordings import VOLTAGES, origin_of, start_of, unit_of, volts_in

EEGLAB_TYPES = (*VOLTAGES, "stim", "misc", "resp", "bio", "temperature", "gsr")  # that MNE reads

_BREAK = re.compile(r"\b(bad|edge) boundary$|^boundary$|^new segment", re.IGNORECASE)
_MARKER = re.compile("(Stimulus|Response|Comment|New Segment|SyncStatus|Bad Interval|BAD|EDGE)/")


def write_brainvision(raw: mne.io.BaseRaw, marks: mne.Annotations, path: Path) -> None:
    """The marks count from the first sample."""
    origin, data, units = origin_of(raw), raw.get_data(), brainvision_units(raw)
    for row, name, kind, unit in zip(
        data, raw.ch_names, raw.get_channel_types(), units, strict=True
    ):
        row *= (volts_in(unit) or 1) / unit_of(raw, name, kind).factor  # pybv takes volts.
        row[np.isinf(row)] = np.nan  # It is a gap either way, and pybv would refuse it.
    with warnings.catch_warnings(action="ignore"):
        require("pybv", f"Writing {path.name}").write_brainvision(
            data=data,
            sfreq=raw.info["sfreq"],
            ch_names=raw.ch_names,
            fname_base=path.stem,
            folder_out=path.parent,
            resolution=1,
            unit=units,
        )
    if path.with_suffix(".eeg").stat().st_size < 4 * data.size:  # NumPy may not have noticed.
        raise OSError(errno.ENOSPC, "No space left on device", str(path.with_suffix(".eeg")))
    with path.with_suffix(".vmrk").open("a", encoding="utf-8") as file:
        file.writelines(f"Mk{n}={line}\n" for n, line in enumerate(_markers(raw, marks), 1))
    if origin.suffix == ".vhdr":
        references = (origin.signals.get(name, {}).get("reference", "") for name in raw.ch_names)
        text = path.read_text("utf-8").rpartition("[Comment]")[0]
        text = re.sub(r"(?m)^Ch\d+=[^,]*,", lambda start: start[0] + next(references), text)
        # These sections go by the channels' numbers.
        kept = ("Coordinates", "Comment") if list(origin.signals) == raw.ch_names else ()
        sections = (f"[{name}]{origin.header[name]}" for name in kept if name in origin.header)
        path.write_text(text + "".join(sections), "utf-8")


def brainvision_units(raw: mne.io.BaseRaw) -> list[str]:
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    names = [unit_of(raw, name, kind).name.replace(",", " ") for name, kind in kinds]
    spelt: dict[float | None, str] = {1: "V", 1e-3: "mV", 1e-6: "µV", 1e-9: "nV"}
    return [spelt.get(volts_in(name), name) or "n/a" for name in names]


def _markers(raw: mne.io.BaseRaw, marks: mne.Annotations) -> list[str]:
    """pybv knows only three types of marker, and none for a break or a bad span."""
    rate, start = raw.info["sfreq"], start_of(raw)
    starts = np.rint(marks.onset * rate).clip(0, raw.n_times - 1).astype(int)
    lengths = np.minimum(np.rint(marks.duration * rate).astype(int), raw.n_times - starts)
    breaks = _breaks(marks, rate, "New Segment/")
    entries = [(at, 1, "New Segment/") for at in breaks]
    entries += zip(starts, lengths, marks.description, strict=True)
    lines = ["New Segment,,1,1,0" + (f",{start:%Y%m%d%H%M%S%f}" if start else "")]
    for at, length, text in sorted(entries, key=lambda entry: entry[0]):
        text = " ".join(text.splitlines()).replace(",", r"\1")
        if _MARKER.match(text) or ("/" in text and origin_of(raw).suffix == ".vhdr"):
            kind, text = text.split("/", 1)
        else:  # MNE would not reject a bad span that is a comment.
            kind = bad[0] if (bad := re.match("BAD|EDGE", text, re.IGNORECASE)) else "Comment"
        lines.append(f"{kind},{text},{at + 1},{length},0")
    return lines


def write_eeglab(raw: mne.io.BaseRaw, marks: mne.Annotations, path: Path) -> None:
    """The marks count from the first sample."""
    rate, data, kinds = raw.info["sfreq"], raw.get_data(), raw.get_channel_types()
    for row, name, kind in zip(data, raw.ch_names, kinds, strict=True):
        row *= 1e-6 / unit_of(raw, name, kind).factor  # eeglabio multiplies all by a million.
    places = np.array([channel["loc"][[1, 0, 2]] * [1, -1, 1] for channel in raw.info["chs"]])
    breaks, marks = _breaks(marks, rate, "boundary"), marks.copy()
    marks.append((breaks - 0.5) / rate, 0 * breaks, ["boundary"] * len(breaks))  # between samples
    with warnings.catch_warnings(action="ignore"):
        require("eeglabio.raw", f"Writing {path.name}").export_set(
            str(path),
            data,
            rate,
            raw.ch_names,
            places if np.nan_to_num(places).any() else None,
            [marks.description.tolist(), marks.onset, marks.duration] if marks else None,
            ch_types=[kind.upper() if kind in EEGLAB_TYPES else "MISC" for kind in kinds],
        )


def _breaks(marks: mne.Annotations, rate: float, word: str) -> np.ndarray:
    """The samples after each break that lacks the format's own word for one."""
    pairs = list(zip(np.rint(marks.onset * rate + 0.01), marks.description, strict=True))
    found = {at for at, text in pairs if at > 0 and _BREAK.search(text)}
    return np.array(sorted(found - {at for at, text in pairs if text == word}), int)
