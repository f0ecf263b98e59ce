"""`jaxssm classify`."""

import enum
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxssm.cli._shell import Overwrite, Seed, progress, say, use_compilation_cache

if TYPE_CHECKING:
    from jaxssm.classify import RecordingClassifier

_MODEL, _PREDICTIONS, _CONFUSION, _REPORT = (
    "model.safetensors",
    "predictions.csv",
    "confusion.csv",
    "report.html",
)


class Method(enum.StrEnum):
    GICA = "gica"
    GTICA = "gtica"
    STATE_SPACE = "state-space"
    HMM = "hmm"
    IOHMM = "iohmm"


def classify(
    files: Annotated[list[Path], typer.Argument(help="Annotated recordings, one for each run.")],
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
    method: Annotated[
        Method | None, typer.Option(help="The classifier.", show_default="gica")
    ] = None,
    saved: Annotated[
        Path | None, typer.Option(help="Predict with this saved model, instead of training one.")
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Learn to tell tasks apart, cross-validated by run; or predict with a saved model."""
    from jaxssm.io import check_writable

    settings: dict[str, Any] = {"band": band, "window": window, "channels": channels}
    settings = {name: value for name, value in settings.items() if value is not None}
    if saved is not None and (fixed := [*settings, *(["method"] if method else [])]):
        raise ValueError(
            f"--{fixed[0]} is fixed by the saved model. Leave it out, or drop --saved."
        )
    check_writable(
        out, [_PREDICTIONS, _CONFUSION, _REPORT, *([] if saved else [_MODEL])], overwrite
    )
    use_compilation_cache()
    if saved is None:
        _train(files, out, labels or [], settings, _classifier(method, seed), overwrite)
    else:
        _predict(files, out, labels, _load(saved), overwrite)


def _classifier(method: Method | None, seed: int) -> Any:
    from jaxssm import classify

    return {
        Method.GICA: classify.GenerativeICA(),
        Method.GTICA: classify.GenerativeICA(ar_order=2),
        Method.STATE_SPACE: classify.StateSpaceClassifier(),
        Method.HMM: classify.HMMClassifier(seed=seed),
        Method.IOHMM: classify.IOHMMClassifier(seed=seed),
    }[method or Method.GICA]


def _split(values: list[str], known: set[str]) -> list[str]:
    """Names are separated by commas, unless the whole is a name in the recordings."""
    parts = [[v] if v in known else [part.strip() for part in v.split(",")] for v in values]
    return list(dict.fromkeys(name for names in parts for name in names if name))


def _names(files: list[Path]) -> list[str]:
    short = [file.name for file in files]
    return short if len(set(short)) == len(short) else list(map(str, files))


def _load(path: Path) -> "RecordingClassifier":
    from jaxssm._load import load
    from jaxssm.classify import RecordingClassifier

    model = load(path)
    if not isinstance(model, RecordingClassifier):
        raise ValueError(
            f"{path} holds a {type(model).__name__}, which does not say how to cut epochs. "
            "Give a model that `jaxssm classify` or a RecordingClassifier saved."
        )
    return model


def _describe(model: "RecordingClassifier") -> str:
    (low, high), (start, end) = model.band, model.window
    return (
        f"{model.classifier_!r} on {len(model.ch_names_)} channels, {low:g}–{high:g} Hz, "
        f"{start:g} to {end:g} s from each cue"
    )


def _train(
    files: list[Path],
    out: Path,
    labels: list[str],
    settings: dict[str, Any],
    classifier: Any,
    overwrite: bool,
) -> None:
    from jaxssm.classify import GenerativeICA, RecordingClassifier
    from jaxssm.classify._evaluation import contrasts, train_and_validate
    from jaxssm.io import output_folder, read_recording, write_table
    from jaxssm.report._classification import Scorecard, add_contrasts, classification_page

    raws = [read_recording(file) for file in files]
    labels = _split(labels, {text for raw in raws for text in raw.annotations.description})
    if "channels" in settings:
        settings["channels"] = _split(settings["channels"], set(raws[0].ch_names))
    model = RecordingClassifier(labels, classifier=classifier, **settings)
    with progress() as show, warnings.catch_warnings(record=True, action="always") as caught:
        trials = model._training_trials(raws)
        table, scheme = train_and_validate(model, trials, _names(files), show)
    notes = list(dict.fromkeys(str(warning.message) for warning in caught or []))
    for note in notes:
        warnings.warn(note, stacklevel=1)

    card = Scorecard(table, labels)
    summary = f"{_describe(model)}; cross-validated by {scheme}."
    page = classification_page(card, summary, notes)
    if isinstance(model.classifier_, GenerativeICA):
        patterns, decibels = contrasts(model.classifier_, trials)
        add_contrasts(page, patterns, decibels, trials.labels, model.ch_names_, raws[0].info)
    with output_folder(out, overwrite) as folder:
        model.save(folder / _MODEL)
        write_table(table, folder / _PREDICTIONS)
        write_table(card.confusion_table(), folder / _CONFUSION)
        page.write(folder / _REPORT)
    say(f"{summary}\n{card.text()}\n\nWrote {out / _REPORT}, and the model {out / _MODEL}.")


def _predict(
    files: list[Path],
    out: Path,
    cues: list[str] | None,
    model: "RecordingClassifier",
    overwrite: bool,
) -> None:
    import pandas as pd

    from jaxssm.io import output_folder, read_recording, write_table
    from jaxssm.report._classification import Scorecard, classification_page

    tables = []
    with progress() as show:
        for file, name in zip(files, _names(files), strict=True):
            show(f"Classifying {name}")
            raw = read_recording(file)
            table = model.predict(raw, cues and _split(cues, set(raw.annotations.description)))
            table.insert(0, "file", name)
            tables.append(table)
    table = pd.concat(tables, ignore_index=True)
    card = Scorecard(table, model.labels)
    counts = ", ".join(f"{(table['predicted'] == label).sum()} {label}" for label in model.labels)
    summary = f"{_describe(model)}; predicted {counts}."
    with output_folder(out, overwrite) as folder:
        write_table(table, folder / _PREDICTIONS)
        write_table(card.confusion_table(), folder / _CONFUSION)
        classification_page(card, summary).write(folder / _REPORT)
    scores = card.text() if len(card.rows) else "No epoch is labelled, so there is no accuracy."
    say(f"{summary}\n{scores}\n\nWrote {out / _PREDICTIONS}.")
