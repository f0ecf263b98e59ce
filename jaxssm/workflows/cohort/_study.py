"""A whole study: what is left to clean, and then its table, its page and its methods."""

import functools
import json
import os
import shutil
from pathlib import Path
from typing import Any

import pandas as pd

from jaxssm import io
from jaxssm.workflows.cohort._cleaning import Cleaning, clean_one
from jaxssm.workflows.cohort._listing import STUDY, fingerprint
from jaxssm.workflows.cohort._methods import methods_of
from jaxssm.workflows.cohort._places import (
    EXTRAS,
    MODEL,
    RECORD,
    REPORT,
    SUMMARIES,
    Place,
    places_in,
)
from jaxssm.workflows.cohort._record import Record, has_model, is_done, read_record
from jaxssm.workflows.cohort._workers import Workers
from jaxssm.workflows.decomposition import model_name, overruled

Row = dict[str, Any]

_STALE = " The files of an earlier run are still there."


def clean_study(
    folder: Path,
    out: Path,
    recipe: Cleaning,
    workers: Workers,
    *,
    choices: dict[str, dict],
    report: Path | None,
    overwrite: bool,
) -> list[Row]:
    """Clean each recording that is not yet as asked. It gives their rows of the table."""
    places, root = {place.name: place for place in places_in(folder, out)}, io.bids_root(folder)
    _check_summaries(out, report, list(places.values()), overwrite)
    choices = {name: _checked(recipe, name, places.get(name), x) for name, x in choices.items()}
    todo = [x for x in places.values() if overwrite or _is_left(x, recipe, choices.get(x.name))]
    with workers.started(len(todo), len(places)) as run:
        if root:
            io.describe_derivative(out, root)
            _hide_from_validator(out)
        copy = report and os.path.relpath(report, out)
        io.write_json(
            out / STUDY, {"command": recipe.command, "settings": recipe.settings, "report": copy}
        )
        tasks = {}
        for place in todo:
            own = place._replace(source=workers.path(place.source), data=workers.path(place.data))
            given = choices.get(place.name)
            tasks[place.name] = functools.partial(clean_one, recipe, own, given, overwrite)
        failures = {name: reason for name, reason in run(tasks) if reason}

    rows, records = [], []
    for name, place in places.items():
        record = read_record(place.file(RECORD))
        if name in failures:
            reason = failures[name] + _STALE * bool(record)
            rows.append({"recording": name, "verdict": "failed", "reason": reason})
            continue
        if root:
            io.list_in_derivative(place.source, place.data, record["data"], overwrite, refresh=True)
        rows.append(_row(record, place.file(REPORT)))
        records.append(record)
    others = _others(out, places) if root and not root.samefile(folder) else []
    every = sorted(rows + [row for row, _ in others], key=lambda row: row["recording"])
    _write_summaries(out, report, folder.resolve().name, every, records + [x for _, x in others])
    return rows


def _check_summaries(out: Path, report: Path | None, places: list[Place], overwrite: bool) -> None:
    try:
        mark = json.loads((out / STUDY).read_text())
        ours = [*SUMMARIES, STUDY, mark["report"]]
    except (OSError, ValueError, KeyError, TypeError):
        ours = []
    files = [out / name for name in (*SUMMARIES, STUDY)] + ([report] if report else [])
    for file in files:
        io.check_writable(file.parent, [file.name], overwrite or os.path.relpath(file, out) in ours)
    io.check_distinct(files, [place.source for place in places])
    if report:
        if report.suffix.lower() not in (".html", ".htm"):
            raise ValueError("--report needs a file of its own, such as report.html.")
        if report.resolve() in [place.file(REPORT).resolve() for place in places]:
            raise ValueError(f"{report} is one recording's report. Give --report another path.")


def _checked(recipe: Cleaning, name: str, place: Place | None, choices: dict) -> dict:
    """They name sources by number, so they are tied to the very fit that they were made for."""
    if place is None:
        raise ValueError(
            f"The choices name {name!r}, which is not among these recordings. Give the folder "
            "that the report was made from."
        )
    record = read_record(place.file(RECORD))
    if "settings" in record and record["settings"] != recipe.settings:
        raise ValueError(
            f"{name} was cleaned with other options. Add --choices to the same command: "
            f"{record['command']}"
        )
    if not has_model(place, record, recipe.settings, fingerprint(place.source)):
        raise ValueError(
            f"{place.file(MODEL)} is missing, or was not fitted to {place.source} as it is now. "
            "Run the command without --choices, and make them in the new report."
        )
    fitted = recipe.load(place.file(MODEL))
    try:
        overruled(fitted, choices)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
    made = {key: value for key, value in choices.items() if value and key != "model"}
    return made and made | {"model": model_name(fitted)}


def _is_left(place: Place, recipe: Cleaning, choices: dict | None) -> bool:
    record = read_record(place.file(RECORD))
    return not is_done(place, record, recipe.settings) or choices not in (None, record["choices"])


def _hide_from_validator(out: Path) -> None:
    """BIDS has no names for models and reports, and asks that such files be listed."""
    file = out / ".bidsignore"
    lines = file.read_text().splitlines() if file.exists() else []
    ours = [*SUMMARIES, STUDY, *(f"*_desc-clean_{ending}" for ending in EXTRAS)]
    if missing := [line for line in ours if line not in lines]:
        with io.output_file(file, overwrite=True) as scratch:
            scratch.write_text("\n".join([*lines, *missing, ""]))


def _row(record: Record, report: Path) -> Row:
    return {"recording": record["recording"], **record["quality"], "report": report}


def _others(out: Path, places: dict[str, Place]) -> list[tuple[Row, Record]]:
    """Those of a derivative that is made a subject at a time."""
    records = {file: read_record(file) for file in out.glob(f"sub-*/**/*_{RECORD}")}
    return [
        (_row(record, file.with_name(file.name.removesuffix(RECORD) + REPORT)), record)
        for file, record in records.items()
        if record.get("finished") and record["recording"] not in places
    ]


def _write_summaries(
    out: Path, report: Path | None, title: str, rows: list[Row], records: list[Record]
) -> None:
    from jaxssm.workflows.decomposition.output import study_page

    page, quality, methods = (out / name for name in SUMMARIES)
    first = ["recording", "verdict", "reason", "bad_channels"]
    columns = dict.fromkeys([*first, *(key for row in rows for key in row if key != "report")])
    listed = [row | {"bad_channels": ",".join(row.get("bad_channels", []))} for row in rows]
    with io.output_file(quality, overwrite=True) as scratch:
        io.write_table(pd.DataFrame(listed, columns=list(columns)), scratch)
    with io.output_file(methods, overwrite=True) as scratch:
        scratch.write_text(methods_of(records, len(rows) - len(records)), "utf-8")
    for path in filter(None, (page, report)):
        with io.output_file(path, overwrite=True) as scratch:
            if path != page and len(rows) == len(records) == 1:
                shutil.copyfile(rows[0]["report"], scratch)
            else:
                study_page([_linked(row, path.parent) for row in rows], title).write(scratch)


def _linked(row: Row, folder: Path) -> Row:
    if "report" not in row:
        return row
    return row | {"report": Path(os.path.relpath(row["report"], folder)).as_posix()}
