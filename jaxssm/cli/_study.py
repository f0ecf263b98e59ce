"""`jaxssm clean`, on a folder."""

import collections
from pathlib import Path

from jaxssm._processes import keep_freed_memory
from jaxssm.cli._plan import Plan, load_model
from jaxssm.cli._reading import command_line
from jaxssm.cli._shell import end_with, progress_line, say_line

_USUAL = {"seed": 0, "strength": 1.0, "sources": "auto", "dynamics": "free"}


def clean_folder(
    folder: Path,
    out: Path,
    plan: Plan,
    choices: Path | None,
    report: Path | None,
    overwrite: bool,
    jobs: int,
    scheduler: str | None,
) -> None:
    from jaxssm.workflows.cohort import Cleaning, Workers, clean_study, digest_of
    from jaxssm.workflows.decomposition import read_choices

    flags = vars(plan.reader) | plan.steering | {"repair_bads": plan.repair_bads}
    command = command_line(folder, {"remove": plan.remove, "out": out, "saved": plan.saved} | flags)
    # Two spellings of the same request must not count as a change.
    settings = flags | {"remove": sorted({*plan.spelt}, key=str), "saved": None}
    settings |= {key: usual for key, usual in _USUAL.items() if settings[key] is None}
    if plan.saved:
        load_model(plan.saved)
        model = plan.saved / "model.safetensors" if plan.saved.is_dir() else plan.saved
        settings["saved"], plan.saved = digest_of(model), model.absolute()
    recipe = Cleaning(
        command, settings, plan.exclude, plan.read, plan.fit, load_model, plan.reader.cleaning
    )
    chosen = read_choices(choices) if choices else {}
    keep_freed_memory()
    with progress_line() as progress:
        workers = Workers(jobs, scheduler, progress, say_line)
        rows = clean_study(
            folder, out, recipe, workers, choices=chosen, report=report, overwrite=overwrite
        )
    failures = {row["recording"]: row["reason"] for row in rows if row["verdict"] == "failed"}
    verdicts = collections.Counter(row["verdict"] for row in rows)
    counts = ", ".join(f"{verdicts[x]} {x}" for x in ("good", "check", "poor"))
    done = f"Cleaned {len(rows) - len(failures)} of {len(rows)} recordings"
    end_with(failures, f"{done}: {counts}. Open {out / 'report.html'}")
