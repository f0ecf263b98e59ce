"""A recording's record: what it was made from, and which files are jaxssm's to replace."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxssm import io
from jaxssm.workflows.cohort._listing import digest_of, fingerprint
from jaxssm.workflows.cohort._places import MODEL, RECORD, Place

Record = dict[str, Any]

_FIELDS = {"finished", "outputs"}


def read_record(file: Path) -> Record:
    """Empty if there is none, or it is not jaxssm's."""
    try:
        record = json.loads(file.read_text())
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) and record.keys() >= _FIELDS else {}


def is_done(place: Place, record: Record, settings: dict[str, Any]) -> bool:
    try:
        return (
            record.get("finished", False)
            and record["settings"] == settings
            and all((place.data.parent / name).exists() for name in record["outputs"])
            and record["input"] == fingerprint(place.source)
        )
    except OSError:  # The recording's own row will tell of it.
        return False


def has_model(place: Place, record: Record, settings: dict[str, Any], data: str) -> bool:
    """Whether the saved model is of these settings, and of the data with this fingerprint."""
    file = place.file(MODEL)
    same = record.get("settings") == settings and record["input"] == data
    return same and file.is_file() and digest_of(file) == record["model"]


def check_ours(place: Place, record: Record, names: Iterable[str], overwrite: bool) -> None:
    """A file may be replaced only if it is as an earlier run left it."""
    folder, ours = place.data.parent, record.get("outputs", {})
    names = [name for name in names if not (record and name == place.file(RECORD).name)]
    io.check_distinct([folder / name for name in names], io.parts_of(place.source))
    io.check_writable(folder, [name for name in names if name not in ours], overwrite)
    for name, digest in {} if overwrite else ours.items():
        if digest and (folder / name).is_file() and digest_of(folder / name) != digest:
            raise FileExistsError(
                f"{folder / name} was changed after jaxssm wrote it. Move it away, or replace it "
                "with --overwrite."
            )


def install(scratch: Path, place: Place, old: Record, new: Record, overwrite: bool) -> None:
    """Move a recording's files to their place. If that is cut short, the record still owns them."""
    folder, outputs = place.data.parent, {x.name: digest_of(x) for x in sorted(scratch.iterdir())}
    check_ours(place, old, outputs, overwrite)
    former = [x for x in folder.glob("*") if x.name in old.get("outputs", {})]
    claim = dict.fromkeys([*outputs, *(file.name for file in former)])
    io.write_json(place.file(RECORD), old | {"finished": False, "outputs": claim})
    for name in outputs:
        io.move_over(scratch / name, folder / name)
    for file in former:
        if file.name not in outputs:
            file.unlink()
    model = outputs[place.file(MODEL).name]
    io.write_json(place.file(RECORD), new | {"model": model, "outputs": outputs, "finished": True})
