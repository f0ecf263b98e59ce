"""One recording of a study: one fit, and all the files that come of it."""

import collections
import dataclasses
import functools
import hashlib
import importlib.metadata
import platform
import urllib.parse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne

from jaxssm import io
from jaxssm.numerics import warn
from jaxssm.workflows.cohort._listing import fingerprint
from jaxssm.workflows.cohort._places import (
    ANNOTATIONS,
    EXTRAS,
    MODEL,
    RECORD,
    REPAIRS,
    REPORT,
    Place,
)
from jaxssm.workflows.cohort._record import Record, check_ours, has_model, install, read_record
from jaxssm.workflows.cohort._workers import Progress
from jaxssm.workflows.decomposition import Decomposition, overruled, quality_of, remove_sources

_LIBRARIES = ("jaxssm", "jax", "jaxlib", "mne", "numpy", "scipy")


@dataclasses.dataclass(frozen=True)
class Cleaning:
    """What to do with each recording. `settings` has all that steers it, as JSON can hold it."""

    command: str
    settings: dict[str, Any]
    exclude: list[str | int]  # as the user spelt it, since a kind that is named is expected
    read: Callable[[Path], mne.io.BaseRaw]
    fit: Callable[[mne.io.BaseRaw, Progress], Decomposition]
    load: Callable[[Path], Decomposition]
    command_for: Callable[[Path, Path], str]  # one that cleans a file with a saved model


def clean_one(
    recipe: Cleaning, place: Place, choices: dict | None, overwrite: bool, progress: Progress
) -> str:
    """Without `choices`, the earlier ones hold. It gives a line that describes the recording."""
    old, settings = read_record(place.file(RECORD)), recipe.settings
    check_ours(
        place, old, [*io.output_names(place.data), *(place.file(x).name for x in EXTRAS)], overwrite
    )
    data, raw = fingerprint(place.source), recipe.read(place.source)
    io.check_format(raw, place.data)
    afresh = overwrite and choices is None
    if not afresh and has_model(place, old, settings, data):
        fitted = recipe.load(place.file(MODEL))
    else:
        fitted = recipe.fit(raw, progress)
    if choices is None:
        choices = {} if afresh else _still_valid(fitted, old.get("choices", {}))

    progress("Cleaning")
    found, remove = overruled(fitted, choices), settings["remove"]
    cleaned = remove_sources(found, raw, recipe.exclude, repair_bads=settings["repair_bads"])
    quality = quality_of(found, raw, cleaned, remove)
    record: Record = {"recording": place.name, "source": str(place.source), "input": data}
    record |= {"command": recipe.command, "settings": settings, "choices": choices}
    record |= {"versions": _versions(), "quality": dict(quality), **_facts(found, raw, remove)}

    progress("Writing")
    mark = hashlib.sha256(place.data.name.encode(errors="replace")).hexdigest()[:8]
    with io.scratch_folder(place.data.with_name(f".partial-{mark}")) as scratch:
        draft = place._replace(data=scratch / place.data.name)
        record["data"] = _write_data(cleaned, draft, remove)
        fitted.save(draft.file(MODEL))
        command = recipe.command_for(place.source, place.file(MODEL))
        _write_findings(found, raw, cleaned, quality, draft, remove, command)
        install(scratch, place, old, record, overwrite)
    return io.summary_of(raw)


def _still_valid(fitted: Decomposition, choices: dict) -> dict:
    try:
        overruled(fitted, choices)
    except ValueError:
        warn("The earlier choices were for another fit, and are dropped. Look at the new report.")
        return {}
    return choices


def _facts(found: Decomposition, raw: mne.io.BaseRaw, remove: list) -> Record:
    return {
        "channels": len(found.ch_names),
        "sfreq": raw.info["sfreq"],
        "seconds": raw.n_times / raw.info["sfreq"],
        "removed": collections.Counter(found.kinds[n] for n in found._select(remove, quiet=True)),
    }


def _write_data(cleaned: mne.io.BaseRaw, place: Place, remove: list) -> list[str]:
    """It gives the data files' names, for a derivative's tables of scans."""
    with warnings.catch_warnings(record=True) as caught:
        if place.bids:
            root = io.bids_root(place.source) or Path()
            source = urllib.parse.quote(place.source.absolute().relative_to(root).as_posix())
            facts = {"Description": f"Cleaned by jaxssm of: {', '.join(map(str, remove))}."}
            facts_of_origin = {"Sources": [f"bids:raw:{source}"]}
            names = io.write_own_files(cleaned, place.data, False, facts | facts_of_origin)
        else:
            io.write_recording(cleaned, place.data)
            names = [place.data.name]
    for warning in caught:
        warn(str(warning.message).replace(str(place.data), f"The {place.data.suffix} file"))
    return names


def _write_findings(
    found: Decomposition,
    raw: mne.io.BaseRaw,
    cleaned: mne.io.BaseRaw,
    quality: Any,
    place: Place,
    remove: list,
    command: str,
) -> None:
    from jaxssm.workflows.decomposition.output import annotation_table, make_page, repair_table

    annotations = annotation_table(found, quality, raw.info["sfreq"])
    io.write_table(annotations, place.file(ANNOTATIONS))
    repairs = repair_table(annotations, raw, cleaned, "electrode" in remove)
    io.write_table(repairs, place.file(REPAIRS))
    more = {"cleaned": cleaned, "quality": quality, "recording": place.name}
    make_page(found, raw, place.name, None, remove, command, **more).write(place.file(REPORT))


@functools.cache
def _versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return found | {"python": platform.python_version()}
