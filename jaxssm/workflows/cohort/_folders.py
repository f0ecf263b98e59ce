"""A cohort on disk: a folder for each recording, which appears whole or not at all."""

import json
import shutil
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import mne
import pandas as pd

from jaxssm import io
from jaxssm.numerics import warn
from jaxssm.workflows.cohort._batches import Batches, Failure, Job
from jaxssm.workflows.cohort._listing import find_recordings, fingerprint
from jaxssm.workflows.cohort._summary import SUMMARIES, write_summary
from jaxssm.workflows.decomposition import Decomposition, Options, Prepared, prepare
from jaxssm.workflows.decomposition.output import FILES, write_folder

_MARK = "cohort.json"  # It says that the summaries beside it are ours, and may be written again.


def decompose_files(
    paths: Iterable[Path],
    out: Path,
    flags: dict[str, Any],
    read: Callable[[Path], mne.io.BaseRaw],
    command: Callable[[Path, Path], str],
    options: Callable[[mne.io.BaseRaw], dict[str, Any]],
    *,
    memory: float | None,
    overwrite: bool,
    progress: Callable[[str], None],
) -> pd.DataFrame | None:
    """Do this process's share of what is not yet done. The first process returns the summary.

    `flags` are the settings as the user gave them, and `options` makes those of `decompose`.
    `command` gives the one that cleans a file with the model in a folder.
    """
    files = find_recordings(paths, out)
    names = io.folder_names(files, (*SUMMARIES, _MARK))
    io.check_writable(out, SUMMARIES, overwrite or (out / _MARK).exists())
    outputs = [out / name / each for name in names for each in FILES]
    io.check_distinct([*outputs, *(out / name for name in SUMMARIES)], files)
    process, processes = jax.process_index(), jax.process_count()
    mine = list(zip(files, names, strict=True))[process::processes]
    todo = [(file, name) for file, name in mine if overwrite or not _done(file, out / name, flags)]
    batches = Batches(len(todo), memory, None)
    if all(io.is_bids_recording(file) and io.bids_root(file) for file in files):
        io.describe_derivative(out)
    _write_json(out / _MARK, flags)
    if len(todo) < len(mine):
        progress(f"{len(mine) - len(todo)} of {len(mine)} recordings are done already")

    marks = {}

    def begin(file: Path, name: str, budget: float) -> Prepared:
        raw, marks[name] = read(file), fingerprint(file)
        own = options(raw) | {"progress": lambda text: progress(f"{name}: {text}")}
        return prepare(raw, None, Options.of(own), budget=budget)

    def end(file: Path, name: str, prepared: Prepared, found: Decomposition) -> None:
        scratch = out / f".partial-{name}"
        shutil.rmtree(scratch, ignore_errors=True)
        try:
            notes, cleaning = {"flags": flags, "input": marks[name]}, command(file, out / name)
            raw = prepared.data
            write_folder(found, raw, file.name, scratch, False, notes=notes, command=cleaning)
            _move(scratch, out / name)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    failures = {}
    jobs = (Job(n, partial(begin, *each), partial(end, *each)) for n, each in enumerate(todo))
    for count, job in enumerate(batches.run(jobs), 1):
        name = todo[job.index][1]
        for message in job.warnings:
            warn(f"{name}: {message}")
        if isinstance(job.result, Failure):
            failures[name] = job.result.reason
        progress(f"{name} {'failed' if name in failures else 'is done'} ({count} of {len(todo)})")

    if processes > 1:
        _write_json(out / f".failures-{process}.json", failures)
        jax.distributed.shutdown()  # Unlike a collective, it waits as long as it was told to.
        if process:
            return None
        for share in (out / f".failures-{n}.json" for n in range(processes)):
            failures |= json.loads(share.read_text())
            share.unlink()
    return write_summary(out, dict(zip(names, files, strict=True)), failures)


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


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with io.output_file(path, overwrite=True) as scratch:
        scratch.write_text(json.dumps(content, indent=2) + "\n")
