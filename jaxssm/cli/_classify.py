"""`jaxssm classify`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxssm.cli._reading import Part, Rate, Reader, Types, load_saved
from jaxssm.cli._shell import Overwrite, Seed, files_of, progress_line, say


def classify(
    files: Annotated[list[Path], files_of("Annotated recordings, one for each run.")],
    out: Annotated[Path, typer.Option(help="The folder to write to.")],
    labels: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B",
            help="The annotations that mark the classes; with --saved, the cues to classify.",
        ),
    ] = None,
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="The pass band in Hz.", show_default="8 30"),
    ] = None,
    window: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="START END", help="Each epoch, in seconds from its cue.", show_default="0.5 3.5"
        ),
    ] = None,
    channels: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="The channels to use.", show_default="all good ones"),
    ] = None,
    model: Annotated[
        Literal["gica", "gtica", "state-space", "hmm", "iohmm"] | None,
        typer.Option(help="The classifier.", show_default="gica"),
    ] = None,
    saved: Annotated[
        Path | None, typer.Option(help="Predict with this saved model, instead of training one.")
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    sfreq: Rate = None,
    types: Types = None,
    part: Part = None,
) -> None:
    """Learn to tell tasks apart, cross-validated by run; or predict with a saved model."""
    from jaxssm.classify import OUTPUTS, RecordingClassifier, predict_files, train_files
    from jaxssm.io import check_distinct, check_writable

    settings: dict[str, Any] = {"band": band, "window": window, "channels": channels}
    settings = {name: value for name, value in settings.items() if value is not None}
    if saved is not None and (fixed := [*settings, *(["model"] if model else [])]):
        raise ValueError(f"--{fixed[0]} is fixed by the saved model. Drop it, or drop --saved.")
    check_writable(out, OUTPUTS[:-1] if saved else OUTPUTS, overwrite)
    check_distinct([out / name for name in OUTPUTS], files)
    read = Reader(sfreq, types, part)
    with progress_line() as progress:
        if saved is None:
            classifier = _classifier(model or "gica", seed)
            summary = train_files(
                files, read, out, labels or [], settings, classifier, overwrite, progress
            )
        else:
            trained = load_saved(saved, RecordingClassifier, "classify")
            summary = predict_files(files, read, out, labels, trained, overwrite, progress)
    say(summary)


def _classifier(name: str, seed: int) -> Any:
    from jaxssm import classify

    return {
        "gica": classify.GenerativeICA(),
        "gtica": classify.GenerativeICA(ar_order=2),
        "state-space": classify.StateSpaceClassifier(),
        "hmm": classify.HMMClassifier(seed=seed),
        "iohmm": classify.IOHMMClassifier(seed=seed),
    }[name]
