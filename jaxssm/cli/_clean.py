"""`jaxssm clean`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxssm.cli import _options as options
from jaxssm.cli._plan import Plan
from jaxssm.cli._reading import Part, Rate, Reader, Types
from jaxssm.cli._shell import Overwrite, Seed, progress_line, say
from jaxssm.cli._study import clean_folder

if TYPE_CHECKING:
    from jaxssm import Decomposition


def clean(
    file: options.File,
    out: Annotated[
        Path,
        typer.Option(
            help="The cleaned file: .fif, .edf, .bdf, .vhdr, .set, .csv or .tsv. For a "
            "study or for BIDS, the folder of results."
        ),
    ],
    remove: Annotated[
        str,
        typer.Option(
            help="'artefacts' (mains, eye, muscle, heart, transient and electrode), kinds of "
            "source, or the numbers of sources in a saved model."
        ),
    ] = "mains,drift",
    saved: Annotated[
        Path | None, typer.Option(help="The folder or model from decompose, to use without a fit.")
    ] = None,
    sfreq: Rate = None,
    channels: options.Channels = None,
    start: options.Start = None,
    stop: options.Stop = None,
    resample: options.Resample = None,
    sources: options.Sources = "auto",
    dynamics: options.Dynamics = "free",
    seed: Seed = 0,
    overwrite: Overwrite = False,
    types: Types = None,
    part: Part = None,
    line_freq: options.LineFreq = None,
    report: Annotated[Path | None, typer.Option(help="Also write the report, as HTML.")] = None,
    strength: options.Strength = None,
    repair_bads: Annotated[
        bool, typer.Option("--repair-bads", help="Also estimate the channels that are marked bad.")
    ] = False,
    choices: Annotated[
        Path | None,
        typer.Option(help="Choices downloaded from a report. They apply with no new fit."),
    ] = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Remove sources from a whole recording, and write it with all else unchanged.

    A folder is a study: each recording also gets a report and a verdict, in quality.tsv. Run the
    same command again to resume.
    """
    from jaxssm import io

    steering = {"channels": channels, "start": start, "stop": stop, "resample": resample}
    steering |= {"line_freq": line_freq, "strength": strength}
    if saved and (sources != "auto" or any(x is not None for x in steering.values())):
        raise ValueError("--saved uses a model as it is. Leave out the options that steer a fit.")
    listed = {"sources": sources, "dynamics": dynamics}
    steering |= {"seed": seed or None} | (dict.fromkeys(listed) if sources == "auto" else listed)
    plan = Plan(Reader(sfreq, types, part), remove, repair_bads, saved, steering)
    if file.is_dir() and not io.is_recording(file):
        clean_folder(file, out, plan, choices, report, overwrite, jobs, scheduler)
    elif scheduler is not None:
        raise ValueError("--scheduler is for a study. Give a folder of recordings.")
    else:
        _clean_file(file, out, plan, choices, report, overwrite)


def _clean_file(
    file: Path, out: Path, plan: Plan, choices: Path | None, report: Path | None, overwrite: bool
) -> None:
    from jaxssm import io
    from jaxssm.workflows.decomposition import overruled, remove_sources

    chosen = _choices_for(file, choices) if choices else None
    derivative = io.bids_root(file) and io.is_bids_recording(file) and not out.suffix
    target = io.derivative_path(io.check_readable(file), out) if derivative else out
    _check_paths(file, target, report, plan.saved, *filter(None, [choices]))
    for path in filter(None, (target, report)):
        io.check_writable(path.parent, io.output_names(path), overwrite)
    if derivative:
        io.describe_derivative(out, io.bids_root(file))

    raw = plan.reader(file, plan.fits_whole)
    _check_paths(file, target, report, plan.saved, *map(Path, filter(None, raw.filenames)))
    io.check_format(raw, target)
    with progress_line() as progress:
        found = plan.fit(raw, progress, courses=bool(report))
    found = found if chosen is None else overruled(found, chosen)
    cleaned = remove_sources(found, raw, plan.exclude, None, not report, plan.repair_bads)
    (io.write_derivative if derivative else io.write_recording)(cleaned, target, overwrite)
    if report is not None:
        from jaxssm.workflows.decomposition.output import make_page

        command = plan.reader.cleaning(file, plan.saved, **plan.steering)
        page = make_page(found, raw, file.name, None, plan.spelt, command, cleaned=cleaned)
        with io.output_file(report, overwrite) as scratch:
            page.write(scratch)
    _tell_result(found, plan.spelt, target)


def _choices_for(file: Path, path: Path) -> dict:
    from jaxssm import io
    from jaxssm.workflows.decomposition import read_choices

    every = read_choices(path)
    names = [x for x in every if len(every) == 1 or x.split("/")[-1] in (file.name, file.stem)]
    if len(names) != 1:
        raise ValueError(
            f"{path} has choices for {io.some(list(every)) or 'no recording'}. Download those for "
            f"{file.name} from its report."
        )
    return every[names[0]]


def _check_paths(
    source: Path, target: Path, report: Path | None, saved: Path | None, *more: Path
) -> None:
    """An output may replace the whole recording, but no part of it, and no other output."""
    from jaxssm import io

    parts, outputs = io.parts_of(source), [target.with_name(x) for x in io.output_names(target)]
    model = saved / "model.safetensors" if saved and saved.is_dir() else saved
    if report and report.resolve() in map(Path.resolve, [source, *outputs]):
        raise ValueError("--report needs a file of its own, such as report.html.")
    in_place = target.exists() and parts[0].exists() and target.samefile(parts[0])
    io.check_distinct(
        filter(None, [report] if in_place else [report, *outputs]), [*parts, *more, model]
    )


def _tell_result(found: "Decomposition", exclude: list[str | int], out: Path) -> None:
    from jaxssm.workflows.decomposition import SWITCHING

    chosen = found._select(exclude, quiet=True)
    gone = [n in chosen for n in range(len(found.kinds))]
    removed = _counts([kind for kind, is_gone in zip(found.kinds, gone, strict=True) if is_gone])
    say(f"Removed {removed or 'no'} sources from {len(found.ch_names)} channels. Wrote {out}")
    if bad := ", ".join(found.bad_channels):
        how = "" if "electrode" in exclude else " To repair them, add electrode to --remove."
        say(f"Bad throughout: {bad}.{how}")
    fates = zip(found.kinds, gone, strict=True)
    kept = [x for x, is_gone in fates if not is_gone and x in SWITCHING and x not in exclude]
    if kept:
        say(f"Also found {_counts(kept)} sources. To remove those too, use --remove artefacts.")


def _counts(kinds: list[str]) -> str:
    return ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds))
