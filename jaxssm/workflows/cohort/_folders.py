"""A decomposed cohort on disk: a folder for each recording, which appears whole or not at all."""

import dataclasses
import functools
import json
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import mne
import pandas as pd

from jaxssm import io
from jaxssm.workflows.cohort._batches import budget_of
from jaxssm.workflows.cohort._listing import find_recordings, fingerprint
from jaxssm.workflows.cohort._summary import SUMMARIES, write_summary
from jaxssm.workflows.cohort._workers import Progress, Workers
from jaxssm.workflows.decomposition import Options, complete, prepare
from jaxssm.workflows.decomposition.output import FILES, write_folder

_MARK = "cohort.json"  # It says that the summaries beside it are ours, and may be written again.
_FAILED = ".failed"  # a folder of reasons, since tasks that share a cohort never meet
_UNFINISHED = "Its task is still at work, or was ended. If so, run the same command again."
_ENDS_ONLY = 16  # the length of an older fingerprint, which cannot vouch for a file's middle


@dataclasses.dataclass(frozen=True)
class Decomposing:
    """`flags` are the settings as the user gave them, and `options` makes those of `decompose`.

    `command` gives the one that cleans a file with the model in a folder.
    """

    flags: dict[str, Any]
    read: Callable[[Path], mne.io.BaseRaw]
    options: Callable[[mne.io.BaseRaw], dict[str, Any]]
    command: Callable[[Path, Path], str]


def decompose_files(
    paths: Iterable[Path],
    out: Path,
    recipe: Decomposing,
    workers: Workers,
    memory: float | None,
    overwrite: bool,
    share: slice,
) -> pd.DataFrame:
    """Do what is not yet done of a `share` of the recordings. It gives their rows of the table."""
    files = find_recordings(paths, out)
    named = dict(zip(io.folder_names(files, (*SUMMARIES, _MARK)), files, strict=True))
    # The mark is looked for last, since another task may be writing it and the summaries.
    foreign = any((out / name).exists() for name in SUMMARIES) and not (out / _MARK).exists()
    io.check_writable(out, SUMMARIES, overwrite or not foreign)
    outputs = [out / name / each for name in named for each in FILES]
    io.check_distinct([*outputs, *(out / name for name in SUMMARIES)], files)
    mine = list(named)[share]
    todo = [x for x in mine if overwrite or not _done(named[x], out / x, recipe.flags)]
    budget = budget_of(memory) / max(min(workers.jobs, len(todo)), 1)
    work = functools.partial(_decompose, recipe, None if memory is None else budget)
    with workers.started(len(todo), len(mine)) as run:
        if all(io.is_bids_recording(file) and io.bids_root(file) for file in files):
            io.describe_derivative(out)
        io.write_json(out / _MARK, recipe.flags)
        for name in mine:
            (out / _FAILED / name).unlink(missing_ok=True)
        at = workers.path
        tasks = {x: functools.partial(work, at(named[x]), at(out / x)) for x in todo}
        for name, reason in run(tasks):
            if reason:
                io.write_json(out / _FAILED / name, reason)

    # Another task may end meanwhile, and its table must not give way to an older one.
    failures, written = _failures(out, named), None
    while failures != written:
        table, written = write_summary(out, named, failures), failures
        failures = _failures(out, named)
    return table[share]


def _decompose(
    recipe: Decomposing, budget: float | None, file: Path, folder: Path, progress: Progress
) -> str:
    notes = {"flags": recipe.flags, "input": fingerprint(file)}
    raw = recipe.read(file)
    options = Options.of(recipe.options(raw) | {"progress": progress})
    found = complete(prepare(raw, None, options, budget=budget))
    with io.scratch_folder(folder.with_name(f".partial-{folder.name}")) as scratch:
        command = recipe.command(file, folder)
        write_folder(found, raw, file.name, scratch, False, notes=notes, command=command)
        _move(scratch, folder)
    return io.summary_of(raw)


def _failures(out: Path, names: Iterable[str]) -> dict[str, str]:
    failures = {}
    for name in names:
        try:
            failures[name] = json.loads((out / _FAILED / name).read_text())
        except FileNotFoundError:
            if not (out / name / "summary.json").exists():
                failures[name] = _UNFINISHED
    return failures


def _done(file: Path, folder: Path, flags: dict[str, Any]) -> bool:
    """Whether `folder` holds this very result. It is an error if it holds anything else."""
    if not all((folder / name).exists() for name in FILES):
        io.check_writable(folder, FILES, overwrite=False)
        return False
    try:
        summary = json.loads((folder / "summary.json").read_text())
    except ValueError:
        summary = {}
    used = {"background": "auto"} | summary.get("flags", {})  # Older results lack that flag.
    changed = [name for name, value in flags.items() if used.get(name) != value]
    if not changed and len(summary.get("input", "")) == _ENDS_ONLY:
        return False
    if changed or summary.get("input") != fingerprint(file):
        cause = (
            f"another --{changed[0].replace('_', '-')}" if changed else f"other data than {file}"
        )
        raise FileExistsError(
            f"{folder} holds a result from {cause}. Choose another --out, or redo all with "
            "--overwrite."
        )
    return True


def _move(scratch: Path, folder: Path) -> None:
    if not folder.exists():
        scratch.rename(folder)
        return
    # The folder may hold the user's own files too. The summary, which marks it done, comes last.
    if (summary := folder / "summary.json").exists():
        shutil.copymode(summary, scratch / summary.name)
        summary.unlink()
    for name in sorted(FILES, key=lambda name: name == "summary.json"):
        io.move_over(scratch / name, folder / name)
