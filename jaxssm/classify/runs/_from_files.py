"""One run of `jaxssm classify`: files in, a folder out."""

import copy
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from jaxssm.classify.estimators import GenerativeICA
from jaxssm.classify.probabilities import assign_folds
from jaxssm.classify.runs._recordings import RecordingClassifier, Trials, annotations_in
from jaxssm.classify.runs._report import Scorecard, add_contrasts, classification_page
from jaxssm.io import output_folder, split_names, write_table
from jaxssm.numerics import warn

OUTPUTS = "predictions.csv", "confusion.csv", "report.html", "model.safetensors"
_PREDICTIONS, _CONFUSION, _REPORT, _MODEL = OUTPUTS

_MOST_RUN_FOLDS, _STRETCHES, _FEWEST_EPOCHS = 10, 5, 4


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
    labels = split_names(labels, annotations_in(raws))
    if "channels" in settings:
        settings["channels"] = split_names(settings["channels"], set(raws[0].ch_names))
    model = RecordingClassifier(labels, classifier=classifier, **settings)
    with warnings.catch_warnings(record=True, action="always") as caught:
        trials = model._training_trials(raws)
        table, scheme = _train_and_validate(model, trials, _names(files), progress)
    notes = list(dict.fromkeys(str(warning.message) for warning in caught or []))
    for note in notes:
        warn(note)

    card = Scorecard(table, labels)
    summary = f"{_describe(model)}; cross-validated by {scheme}."
    page = classification_page(card, summary, notes)
    if isinstance(model.classifier_, GenerativeICA):
        add_contrasts(page, model.classifier_, trials, model.ch_names_, raws[0].info)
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
        table = model.predict(raw, cues and split_names(cues, annotations_in([raw])))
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


def _train_and_validate(
    model: RecordingClassifier, trials: Trials, names: list[str], progress: Callable[[str], None]
) -> tuple[pd.DataFrame, str]:
    """Fit `model` to everything. Return the held-out predictions, and the scheme in words."""
    _check_distinct(trials, names)
    folds, scheme = _outer_folds(trials)
    tables = []
    for number, fold in enumerate(kept := np.unique(folds), 1):
        progress(f"Cross-validating: fold {number} of {len(kept)}")
        trained = copy.copy(model)._learn(trials.where(folds != fold))
        table = trained._table(trials.where(folds == fold))
        tables.append(table.set_axis(np.flatnonzero(folds == fold)).assign(fold=number))
    progress(f"Training on all {len(folds)} epochs")
    model._learn(trials)
    table = pd.concat(tables).sort_index()
    table.insert(0, "file", np.array(names)[trials.runs])
    return table, scheme


def _check_distinct(trials: Trials, names: list[str]) -> None:
    first_seen: dict[bytes, int] = {}
    for epoch, run in zip(trials.data, trials.runs, strict=True):
        other = first_seen.setdefault(epoch.std(axis=0).tobytes(), run) if epoch.any() else run
        if other != run:
            raise ValueError(
                f"{names[other]} and {names[run]} hold the same epochs, so the model would be "
                "tested on its training data. Give each run once."
            )


def _outer_folds(trials: Trials) -> tuple[np.ndarray, str]:
    classes, labels, counts = np.unique(trials.labels, return_inverse=True, return_counts=True)
    if counts.min() < _FEWEST_EPOCHS:
        raise ValueError(
            f"{str(classes[counts.argmin()])!r} has {counts.min()} usable epochs, and "
            f"cross-validation needs {_FEWEST_EPOCHS} of each label. Add runs, or drop that label."
        )
    runs = trials.runs.max() + 1
    folds = trials.runs * min(runs, _MOST_RUN_FOLDS) // runs
    left = (counts - np.bincount(labels[folds == f], minlength=len(counts)) for f in set(folds))
    if min(map(min, left)) >= 2:
        return folds, "leaving one run out" if runs <= _MOST_RUN_FOLDS else "leaving whole runs out"
    warn(
        "No run can be left out with every label still trained, so stretches of the same runs were "
        "held out instead. Expect lower accuracy on a new run."
    )
    return assign_folds(labels, None, _STRETCHES), "leaving out stretches of the same runs"
