"""Results as a BIDS derivative, whose side files are those of the source."""

import importlib.metadata
import json
import os
import shutil
import urllib.parse
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from jaxssm.io._atomic import output_file, output_folder
from jaxssm.io._checks import require
from jaxssm.io.export._losses import losses
from jaxssm.io.export._vendors import brainvision_units, write_brainvision
from jaxssm.io.export._write import warn_of, write_fif
from jaxssm.io.recordings import (
    bids_root,
    event_names,
    is_break,
    marks_in,
    merged,
    origin_of,
    read_tsv,
    sidecars,
    volts_in,
    without_pauses,
)

_DESCRIPTION = "dataset_description.json"
_TYPES = {"stim": "TRIG", "temperature": "TEMP", "bio": "MISC"}  # The rest are MNE's, in capitals.
_SHARED = ("electrodes.tsv", "electrodes.json", "coordsystem.json")  # by a subject's recordings
_ALWAYS_BESIDE = ("the bad marks of the channels", "the types of", "the annotations' other columns")


def derivative_path(file: Path, out: Path) -> Path:
    """Where the cleaned copy of a BIDS recording goes: FIF for MEG, and otherwise BrainVision."""
    require("mne_bids", "Writing a BIDS derivative")
    *parts, suffix = file.name.split("_")
    suffix, dropped = suffix.split(".")[0], ("desc-", "split-") if ".fif" in suffix else "desc-"
    name = "_".join(part for part in parts if not part.startswith(dropped))
    folder = out.joinpath(*(part for part in parts if part.startswith(("sub-", "ses-"))), suffix)
    return folder / f"{name}_desc-clean_{suffix}{'.fif' if suffix == 'meg' else '.vhdr'}"


def describe_derivative(out: Path, root: Path | None = None) -> None:
    """Make `out` a derivative of the data set at `root`, unless it is one. Raw data are refused."""
    if (out / _DESCRIPTION).exists():
        found = json.loads((out / _DESCRIPTION).read_text("utf-8-sig"))
        if found.get("DatasetType") != "derivative":
            raise ValueError(f"{out} holds raw data. Write to {out / 'derivatives' / 'jaxssm'}.")
        return
    description: dict[str, Any] = {
        "Name": "jaxssm",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "jaxssm", "Version": importlib.metadata.version("jaxssm")}],
    }
    if root:
        link = urllib.parse.quote(Path(os.path.relpath(root, out)).as_posix())
        description |= {"DatasetLinks": {"raw": link}, "SourceDatasets": [{"URL": link}]}
    with output_file(out / _DESCRIPTION, overwrite=True) as scratch:
        _write(description, scratch)


def write_derivative(raw: mne.io.BaseRaw, path: Path, overwrite: bool) -> None:
    """A recording that was read from BIDS at its `derivative_path`, with its side files."""
    source = origin_of(raw).source
    assert source
    list_in_derivative(source, path, write_own_files(raw, path, overwrite), overwrite)


def write_own_files(
    raw: mne.io.BaseRaw, path: Path, overwrite: bool, more: dict[str, Any] | None = None
) -> list[str]:
    """Those that no other recording shares, with `more` facts. It gives the data files' names."""
    origin, (stem, _, suffix) = origin_of(raw), path.stem.rpartition("_")
    source = origin.source
    assert source
    sides: dict[str, Any] = {
        f"{suffix}.json": _facts(raw, source, suffix) | (more or {}),
        "channels.tsv": _channels(raw, source, path.suffix == ".vhdr"),
        "events.tsv": _events(raw, source),
    }
    sides |= {name: _inherited(source, name) for name in ("channels.json", "events.json")}
    places = {} if sidecars(source, "electrodes.tsv") or suffix != "eeg" else _places(raw, stem)
    beside = {
        "the electrodes' positions": places or sidecars(source, "electrodes.tsv"),
        "the subject's details": sidecars(source, "participants.tsv"),
        "the filter settings": "low_cutoff" in sides["channels.tsv"],
    } | dict.fromkeys(_ALWAYS_BESIDE, True)
    warn_of(path, [x for topic, x in losses(raw, path.suffix).items() if not beside.get(topic)])
    marks = marks_in(raw)
    if origin.marks is not None:  # The file's own markers stay, whatever events.tsv calls them.
        marks = merged(origin.marks, marks, raw.info["sfreq"])
    with output_folder(path.parent, overwrite) as folder:
        if path.suffix == ".vhdr":
            write_brainvision(raw, marks, folder / path.name)
        else:
            write_fif(raw, folder / path.name, "bids")
        names = [file.name for file in folder.glob(f"*{path.suffix}")]
        for name, content in ({f"{stem}_{x}": sides[x] for x in sides} | places).items():
            if list(content):  # It has a field, or a column.
                _write(content, folder / name)
    return names


def list_in_derivative(
    source: Path, path: Path, names: list[str], overwrite: bool, refresh: bool = False
) -> None:
    """Write the side files that recordings share. `refresh` replaces those that are out of date."""
    _list_scans(source, path, names)
    copies = {x: path.parent / x.name for ending in _SHARED for x in sidecars(source, ending)}
    if (root := bids_root(source)) and (out := bids_root(path)) and root != out:
        copies |= {file: out / file.name for file in root.glob("participants.*")}
    for file, copy in copies.items():
        if overwrite or not copy.exists() or (refresh and _newer(file, copy)):
            with output_file(copy, overwrite=True) as scratch:
                shutil.copyfile(file, scratch)


def _newer(file: Path, other: Path) -> bool:
    return file.stat().st_mtime_ns > other.stat().st_mtime_ns


def _inherited(source: Path, ending: str) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    for file in sidecars(source, ending):
        try:
            facts |= json.loads(file.read_text("utf-8-sig"))
        except ValueError as error:
            raise ValueError(f"{file} is not valid JSON ({error}). Mend it.") from error
    return facts


def _facts(raw: mne.io.BaseRaw, source: Path, suffix: str) -> dict[str, Any]:
    """The source's, and those that BIDS requires if it lacks them."""
    required = {"TaskName": source.name.partition("_task-")[2].split("_")[0] or "n/a"}
    required |= {"PowerLineFrequency": raw.info["line_freq"] or "n/a", "SoftwareFilters": "n/a"}
    required |= {"eeg": {"EEGReference": "n/a"}, "ieeg": {"iEEGReference": "n/a"}}.get(suffix, {})
    facts = required | _inherited(source, f"{suffix}.json")
    return facts | {"SamplingFrequency": raw.info["sfreq"]}


def _channels(raw: mne.io.BaseRaw, source: Path, brainvision: bool) -> pd.DataFrame:
    """The source's rows, with the written file's units and rate, and any type that the user set."""
    origin, files = origin_of(raw), sidecars(source, "channels.tsv")
    if not files and not brainvision:  # FIF says all of this itself.
        return pd.DataFrame()
    old = read_tsv(files[-1]) if files else pd.DataFrame()
    rows = {row.get("name"): row for row in old.to_dict("records")}
    units, table = brainvision_units(raw), []
    for name, kind, unit in zip(raw.ch_names, raw.get_channel_types(), units, strict=True):
        row = {"name": name, "type": "", "units": unit} | rows.get(name, {})
        if not row["type"] or kind != origin.types.get(name):
            row["type"] = _TYPES.get(kind, kind.upper())
        if brainvision and volts_in(row["units"]) != volts_in(unit):
            row["units"] = unit
        if "sampling_frequency" in row and name in origin.native:
            row["sampling_frequency"] = f"{raw.info['sfreq']:.15g}"
        table.append(row | {"status": "bad"} if name in raw.info["bads"] else row)
    return pd.DataFrame(table)


def _places(raw: mne.io.BaseRaw, stem: str) -> dict[str, Any]:
    """The side files for electrodes' positions that only the recording itself held."""
    places = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    if not (known := np.nan_to_num(places).any(axis=1)).any():
        return {}
    table = pd.DataFrame(
        {"name": raw.ch_names} | dict(zip("xyz", map(_texts, places.T), strict=True))
    )
    stem = stem.replace("desc-clean", "space-CapTrak")
    system = {"EEGCoordinateSystem": "CapTrak", "EEGCoordinateUnits": "m"}
    table.loc[~known, ["x", "y", "z"]] = "n/a"
    return {f"{stem}_electrodes.tsv": table, f"{stem}_coordsystem.json": system}


def _events(raw: mne.io.BaseRaw, source: Path) -> pd.DataFrame:
    """The source's rows, and one for each bad span or break that they lack."""
    origin, rate, marks = origin_of(raw), raw.info["sfreq"], marks_in(raw)
    table = pd.DataFrame(columns=["onset", "duration", "trial_type"], dtype=object)
    if files := sidecars(source, "events.tsv"):
        table = read_tsv(files[-1])
        if origin.marks is None:  # It could not be understood, as a warning has said.
            return table
        marks.delete([n for n, text in enumerate(marks.description) if not is_break(text)])
    old = table[["onset", "duration"]].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    spans = without_pauses(np.cumsum(old, axis=1), origin.pauses, rate)
    for n, (column, new) in enumerate({"onset": spans[:, 0], "duration": np.ptp(spans, 1)}.items()):
        moved = np.abs(new - old[:, n]) > 1e-9
        table.loc[moved, column] = _texts(new[moved])
    known = set(zip(np.rint(spans[:, 0].clip(0) * rate), event_names(table), strict=True))
    marks = [x for x in marks if (round(x["onset"] * rate), x["description"]) not in known]
    if not marks:
        return table if files else pd.DataFrame()
    onsets = np.array([mark["onset"] for mark in marks])
    added = pd.DataFrame({"onset": _texts(onsets)})
    added["duration"] = _texts(np.array([mark["duration"] for mark in marks]))
    added["trial_type"] = [" ".join(mark["description"].split()) for mark in marks]
    if "sample" in table:
        added["sample"] = _texts(np.rint(onsets * rate))
    if "trial_type" not in table or (table["trial_type"] == "n/a").all():
        # Readers go by this column once it has a name, and drop the rows that have none.
        table["trial_type"] = event_names(table).replace("n/a", "event")
    table = pd.concat([table, added], ignore_index=True)
    keys = np.append(np.fmax.accumulate(np.append(-np.inf, spans[:, 0]))[1:], onsets)
    return table.iloc[np.argsort(keys, kind="stable")]


def _texts(numbers: np.ndarray) -> list[str]:
    return [np.format_float_positional(number, 9, trim="-") for number in numbers]


def _list_scans(source: Path, path: Path, names: list[str]) -> None:
    """Give the written files the row that the source has in its session's table."""
    for file in sidecars(source, "scans.tsv")[-1:]:
        table, target = read_tsv(file), path.parent.parent / file.name
        rows = [row for row in table.to_dict("records") if source.stem in row.get("filename", "")]
        new = [row | {"filename": f"{path.parent.name}/{x}"} for row in rows[:1] for x in names]
        old = read_tsv(target).to_dict("records") if target.exists() else []
        if new:
            with output_file(target, overwrite=True) as scratch:
                _write(pd.DataFrame(old + new).drop_duplicates("filename", keep="last"), scratch)


def _write(content: dict[str, Any] | pd.DataFrame, path: Path) -> None:
    if isinstance(content, dict):
        text = json.dumps(content, indent=2, ensure_ascii=False)
    else:
        text = "\n".join(map("\t".join, [content.columns, *content.fillna("n/a").to_numpy()]))
    path.write_text(text + "\n", "utf-8", newline="\n")
