"""One run of `jaxssm classify`: files in, a folder out."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import pandas as pd

from jaxssm.classify.estimators import GenerativeICA
from jaxssm.classify.runs._evaluation import contrasts, train_and_validate
from jaxssm.classify.runs._recordings import RecordingClassifier
from jaxssm.io import (
    output_folder,
    scalp_positions,
    split_names,
    write_table,
)
from jaxssm.numerics import warn
from jaxssm.report import Scorecard, add_contrasts, classification_page

OUTPUTS = "predictions.csv", "confusion.csv", "report.html", "model.safetensors"
_PREDICTIONS, _CONFUSION, _REPORT, _MODEL = OUTPUTS


def _names(files: list[Path]) -> list[str]:
    short = [file.name for file in files]
    return short if len(set(short)) == len(short) else list(map(str, files))


def _describe(model: RecordingClassifier) -> str:
    (low, high), (start, end) = model.band, model.window
    return (
        f"{model.classifier_!r} on {len(model.ch_names_)} channels, {low:g}–{high:g} Hz, "
        f"{start:g} to {end:g} s from each cue"
    )


def train_files(
    files: list[Path],
    read: Callable[[Path], mne.io.BaseRaw],
    out: Path,
    labels: list[str],
    settings: dict[str, Any],
    classifier: Any,
    overwrite: bool,
    progress: Callable[[str], None],
) -> str:
    raws = [read(file) for file in files]
    labels = split_names(labels, {text for raw in raws for text in raw.annotations.description})
    if "channels" in settings:
        settings["channels"] = split_names(settings["channels"], set(raws[0].ch_names))
    model = RecordingClassifier(labels, classifier=classifier, **settings)
    with warnings.catch_warnings(record=True, action="always") as caught:
        trials = model._training_trials(raws)
        table, scheme = train_and_validate(model, trials, _names(files), progress)
    notes = list(dict.fromkeys(str(warning.message) for warning in caught or []))
    for note in notes:
        warn(note)

    card = Scorecard(table, labels)
    summary = f"{_describe(model)}; cross-validated by {scheme}."
    page = classification_page(card, summary, notes)
    if isinstance(model.classifier_, GenerativeICA):
        patterns, decibels = contrasts(model.classifier_, trials)
        positions = scalp_positions(model.ch_names_, raws[0].info)
        add_contrasts(page, patterns, decibels, trials.labels, model.ch_names_, positions)
    with output_folder(out, overwrite) as folder:
        model.save(folder / _MODEL)
        write_table(table, folder / _PREDICTIONS)
        write_table(card.confusion_table(), folder / _CONFUSION)
        page.write(folder / _REPORT)
    return f"{summary}\n{card.text()}\n\nWrote {out / _REPORT}, and the model {out / _MODEL}."


def predict_files(
    files: list[Path],
    read: Callable[[Path], mne.io.BaseRaw],
    out: Path,
    cues: list[str] | None,
    model: RecordingClassifier,
    overwrite: bool,
    progress: Callable[[str], None],
) -> str:
    tables = []
    for file, name in zip(files, _names(files), strict=True):
        progress(f"Classifying {name}")
        raw = read(file)
        table = model.predict(raw, cues and split_names(cues, set(raw.annotations.description)))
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
    return f"{summary}\n{scores}\n\nWrote {out / _PREDICTIONS}."
