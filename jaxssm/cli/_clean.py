"""`jaxssm clean`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxssm.cli import _options as options
from jaxssm.cli._reading import Part, Rate, Reader, Types, load_saved
from jaxssm.cli._shell import Overwrite, Seed, complain, progress_line, say

if TYPE_CHECKING:
    from jaxssm import Decomposition


def clean(
    file: options.File,
    out: Annotated[
        Path,
        typer.Option(
            help="The cleaned file: .fif, .edf, .bdf, .vhdr, .set, .csv or .tsv. For BIDS, "
            "the derivative's folder."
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
) -> None:
    """Remove sources from a whole recording, and write it with all else unchanged."""
    import jaxssm
    from jaxssm import io
    from jaxssm.workflows.decomposition import fit_to_clean, remove_sources

    exclude, read = _read_removal(remove), Reader(sfreq, types, part)
    settings = {"start": start, "stop": stop, "resample": resample, "line_freq": line_freq}
    settings |= {} if strength is None else {"strength": strength}
    if saved and (channels or sources != "auto" or any(x is not None for x in settings.values())):
        raise ValueError("--saved uses a model as it is. Leave out the options that steer a fit.")
    derivative = _is_for_bids(file, out)
    targets = _derivatives(file, out) if derivative else {file: out}
    if report is not None and len(targets) > 1:
        raise ValueError("--report is for one recording. For a report on each, use decompose.")
    for source, target in targets.items():
        _check_paths(source, target, report, saved)
    for path in filter(None, (*targets.values(), report)):
        io.check_writable(path.parent, io.output_names(path), overwrite)
    if derivative:
        io.describe_derivative(out)

    for source, target in targets.items():
        raw = read(source, to_fit=not (saved or channels or start or stop))
        _check_paths(source, target, report, saved, *map(Path, filter(None, raw.filenames)))
        io.check_format(raw, target)
        if saved is None:
            picked = options.read_channels(channels, raw.ch_names)
            listed = options.read_sources(sources, dynamics)
            chosen = settings | {"sources": listed, "channels": picked, "seed": seed}
            with progress_line() as progress:
                rate = raw.info["sfreq"]
                found = fit_to_clean(raw, rate, exclude, bool(report), progress=progress, **chosen)
        else:
            found = load_saved(saved, jaxssm.Decomposition, "decompose")
        write = io.write_derivative if derivative else io.write_recording
        cleaned = remove_sources(found, raw, exclude, in_place=not report, repair_bads=repair_bads)
        write(cleaned, target, overwrite)
        if report is not None:
            from jaxssm.workflows.decomposition.output import make_page

            flags = settings | {"channels": channels, "seed": seed or None}
            flags |= {"sources": sources, "dynamics": dynamics} if sources != "auto" else {}
            command = read.cleaning(source, saved, **flags)
            with io.output_file(report, overwrite) as scratch:
                make_page(found, raw, source.name, None, _spelt(exclude), command).write(scratch)
        _tell_result(found, _spelt(exclude), target)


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


def _read_removal(text: str) -> list[str | int]:
    from jaxssm.io import split_names
    from jaxssm.workflows.decomposition import GROUPS, KINDS

    entries = split_names([text])
    if not entries or not all(x.isdecimal() or x in (*KINDS, *GROUPS) for x in entries):
        raise ValueError(f"--remove takes artefacts, {', '.join(KINDS)} or numbers, got {text!r}.")
    return [int(entry) if entry.isdecimal() else entry for entry in entries]


def _spelt(exclude: list[str | int]) -> list[str | int]:
    """With each group's kinds in its place."""
    from jaxssm.workflows.decomposition import GROUPS

    return [each for entry in exclude for each in GROUPS.get(str(entry), [entry])]


def _is_for_bids(file: Path, out: Path) -> bool:
    from jaxssm import io

    folder = file.is_dir() and not io.is_recording(file)
    return bool(io.bids_root(file)) and (folder or (io.is_bids_recording(file) and not out.suffix))


def _derivatives(file: Path, out: Path) -> dict[Path, Path]:
    from jaxssm import io
    from jaxssm.workflows.cohort import find_recordings

    if io.is_recording(out):
        raise ValueError(f"{file} is a BIDS folder, so --out must be a folder too.")
    sources: dict[Path, Path] = {}
    for each in find_recordings([file], out):
        if not io.is_bids_recording(each):
            complain("warning", f"{each} is left out, since its name is not a BIDS recording's.")
        elif (other := sources.setdefault(io.derivative_path(each, out), each)) != each:
            raise ValueError(
                f"{other} and {each} would get the same name. Clean each into its own --out."
            )
    if not sources:
        raise ValueError(f"{file} holds no BIDS recording. Clean its files one at a time.")
    return {source: target for target, source in sources.items()}


def _tell_result(found: "Decomposition", exclude: list[str | int], out: Path) -> None:
    from jaxssm.workflows.decomposition import SWITCHING

    gone = [n in exclude or kind in exclude for n, kind in enumerate(found.kinds)]
    removed = _counts([kind for kind, is_gone in zip(found.kinds, gone, strict=True) if is_gone])
    say(f"Removed {removed or 'no'} sources from {len(found.ch_names)} channels. Wrote {out}")
    if bad := ", ".join(found.bad_channels):
        how = "" if "electrode" in exclude else " To repair them, add electrode to --remove."
        say(f"Bad throughout: {bad}.{how}")
    fates = zip(found.kinds, gone, strict=True)
    kept = [kind for kind, is_gone in fates if not is_gone and kind in SWITCHING]
    if kept:
        say(f"Also found {_counts(kept)} sources. To remove those too, use --remove artefacts.")


def _counts(kinds: list[str]) -> str:
    return ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds))
