"""`jaxssm clean`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxssm.cli import _options as options
from jaxssm.cli._files import load_saved
from jaxssm.cli._shell import Overwrite, Rate, Seed, progress, say


def clean(
    file: options.File,
    out: Annotated[Path, typer.Option(help="The cleaned file: .fif, .edf, .csv or .tsv.")],
    remove: Annotated[
        str,
        typer.Option(
            help="'artefacts' (mains, eye, muscle, heart and transient), kinds of source, or the "
            "numbers of sources in a saved model."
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
    report: Annotated[Path | None, typer.Option(help="Also write the report, as HTML.")] = None,
) -> None:
    """Remove sources from a whole recording, and write it with all else unchanged."""
    import jaxssm
    from jaxssm import io
    from jaxssm.workflows.decomposition import (
        GROUPS,
        KINDS,
        SWITCHING,
        fit_to_clean,
        remove_sources,
    )

    if report is not None and report.resolve() in (out.resolve(), file.resolve()):
        raise ValueError("--report needs a file of its own, such as report.html.")
    for path in filter(None, (out, report)):
        io.check_writable(path.parent, [path.name], overwrite)
    exclude = [int(entry) if entry.isdecimal() else entry for entry in io.split_names([remove])]
    if not exclude or any(
        isinstance(entry, str) and entry not in (*KINDS, *GROUPS) for entry in exclude
    ):
        raise ValueError(
            f"--remove takes artefacts, {', '.join(KINDS)} or source numbers, got {remove!r}."
        )
    raw = io.read_recording(file, sfreq)
    io.check_format(raw, out)
    settings = {"start": start, "stop": stop, "resample": resample}
    if saved is None:
        picked = options.read_channels(channels, raw.ch_names)
        listed = options.read_sources(sources, dynamics)
        chosen = settings | {"sources": listed, "channels": picked, "seed": seed}
        with progress() as tell:
            found = fit_to_clean(raw, raw.info["sfreq"], bool(report), progress=tell, **chosen)
    elif channels or sources != "auto" or any(value is not None for value in settings.values()):
        raise ValueError("--saved uses a model as it is. Leave out the options that steer a fit.")
    else:
        found = load_saved(saved, jaxssm.Decomposition, "decompose")
    io.write_recording(remove_sources(found, raw, exclude, in_place=not report), out, overwrite)
    exclude = [each for entry in exclude for each in GROUPS.get(str(entry), [entry])]
    if report is not None:
        from jaxssm.workflows.decomposition.output import make_page

        with io.output_file(report, overwrite) as scratch:
            make_page(found, raw, file.name, removed=exclude).write(scratch)
    gone = [n in exclude or kind in exclude for n, kind in enumerate(found.kinds)]
    removed = _counts([kind for kind, out in zip(found.kinds, gone, strict=True) if out])
    say(f"Removed {removed or 'no'} sources from {len(found.ch_names)} channels. Wrote {out}")
    kept = [k for k, out in zip(found.kinds, gone, strict=True) if not out and k in SWITCHING]
    if kept:
        say(f"Also found {_counts(kept)} sources. To remove those too, use --remove artefacts.")


def _counts(kinds: list[str]) -> str:
    return ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds))
