"""`jaxssm decompose` on several recordings."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

from jaxssm.cli._reading import Reader
from jaxssm.cli._shell import complain, progress_line, say

_SOME_FAILED = 1
_LONGEST_WAIT = 14 * 24 * 3600  # seconds, for the host with the slowest share


def decompose_cohort(
    paths: list[Path],
    out: Path,
    flags: dict[str, Any],
    read: Reader,
    settings: Callable[[Any], dict[str, Any]],
    memory: float | None,
    slurm: bool,
    overwrite: bool,
) -> None:
    import jax

    from jaxssm.workflows.cohort import decompose_files

    if slurm:
        if "SLURM_STEP_NODELIST" not in os.environ:
            raise ValueError("--slurm found no job step. Start the command with srun.")
        jax.distributed.initialize(
            cluster_detection_method="slurm", shutdown_timeout_seconds=_LONGEST_WAIT
        )
    with progress_line() as progress:
        work = paths, out, flags, read, read.cleaning, settings
        table = decompose_files(*work, memory=memory, overwrite=overwrite, progress=progress)
    if table is None:
        return
    failed = table[table.status == "failed"]
    for name, reason in zip(failed.recording, failed.reason, strict=True):
        complain("error", f"{name}: {reason}")
    done = len(table) - len(failed)
    say(f"Decomposed {done} of {len(table)} recordings. Open {out / 'report.html'}")
    if len(failed):
        raise typer.Exit(_SOME_FAILED)
