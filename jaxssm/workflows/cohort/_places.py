"""Where each of a study's recordings goes, in a plain folder and in a BIDS derivative."""

import itertools
from pathlib import Path
from typing import NamedTuple

from jaxssm import io
from jaxssm.numerics import warn
from jaxssm.workflows.cohort._listing import STUDY, find_recordings

SUMMARIES = ("report.html", "quality.tsv", "methods.md")
MODEL, REPORT, RECORD = "model.safetensors", "report.html", "provenance.json"
ANNOTATIONS, REPAIRS = "annotations.tsv", "repairs.tsv"
EXTRAS = (MODEL, REPORT, ANNOTATIONS, REPAIRS, RECORD)


class Place(NamedTuple):
    name: str
    source: Path
    data: Path  # the cleaned recording
    bids: bool

    def file(self, ending: str) -> Path:
        """One of the `EXTRAS`. In BIDS it has the cleaned recording's entities."""
        prefix = f"{self.data.name.rpartition('_')[0]}_" if self.bids else ""
        return self.data.with_name(prefix + ending)


def places_in(folder: Path, out: Path) -> list[Place]:
    if out.suffix and not out.is_dir() and io.is_recording(out):
        raise ValueError(f"{folder} is a folder, so --out must be a folder too.")
    files = find_recordings([folder], out)
    if io.bids_root(folder):
        return _in_bids(folder, files, out)
    if folder.resolve() == out.resolve():
        raise ValueError(f"{out} holds the recordings. Write to {out / 'clean'}, or elsewhere.")
    # A name depends only on its own folder, so that it stays when the study grows.
    places = []
    for parent, members in itertools.groupby(
        sorted(files, key=lambda x: x.parent), lambda x: x.parent
    ):
        group = list(members)
        for file, name in zip(group, io.folder_names(group, (*SUMMARIES, STUDY)), strict=True):
            own = parent.relative_to(folder) / name
            places.append(Place(own.as_posix(), file, out / own / f"{name}-clean_raw.fif", False))
    return places


def _in_bids(folder: Path, files: list[Path], out: Path) -> list[Place]:
    sources: dict[Path, Path] = {}
    for file in files:
        if not io.is_bids_recording(file):
            warn(f"{file} is left out, since its name is not a BIDS recording's.")
        elif (other := sources.setdefault(io.derivative_path(file, out), file)) != file:
            raise ValueError(
                f"{other} and {file} would get the same name. Clean each into its own --out."
            )
    if not sources:
        raise ValueError(f"{folder} holds no BIDS recording. Clean its files one at a time.")
    names = io.folder_names(list(sources.values()))
    return [Place(name, sources[x], x, True) for name, x in zip(names, sources, strict=True)]
