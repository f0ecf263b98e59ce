"""What the command reports of a model: its cross-validation by run, and its contrasts."""

import copy
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxssm.classify.estimators import GenerativeICA
from jaxssm.classify.probabilities import assign_folds
from jaxssm.classify.runs._recordings import RecordingClassifier, Trials
from jaxssm.numerics import warn

_MOST_RUN_FOLDS, _STRETCHES, _FEWEST_EPOCHS = 10, 5, 4


def train_and_validate(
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


def contrasts(
    model: GenerativeICA, trials: Trials
) -> tuple[Float[np.ndarray, "contrasts channels"], Float[np.ndarray, "epochs contrasts"]]:
    """The patterns in whose power the class models differ, most first, and that power in dB.

    With a mixing for each class, most of the difference lies between sources and not within one.
    """
    filters = np.einsum("cr,crsn->sn", model.weights_, model.filters_) / len(model.classes_)
    loadings = model.scales_[..., None] * model.patterns_ @ filters.T
    covs = np.einsum("cr,crsi,crsj->cij", model.weights_, loadings, loadings)
    gaps = covs - covs.mean(axis=0)
    directions = np.linalg.eigh(np.sum(gaps @ gaps, axis=0))[1].T[::-1]
    patterns = directions @ model.patterns_.mean(axis=(0, 1))
    patterns *= np.sign(patterns.max(axis=1) + patterns.min(axis=1))[:, None]
    power = np.var(directions @ filters @ trials.data, axis=2)
    return patterns, 10 * np.log10(np.maximum(power / power.mean(axis=0), 1e-6))


def _check_distinct(trials: Trials, names: list[str]) -> None:
    first_seen: dict[bytes, int] = {}
    for epoch, run in zip(trials.data, trials.runs, strict=True):
        if (
            epoch.any()
            and (other := first_seen.setdefault(epoch.std(axis=0).tobytes(), run)) != run
        ):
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
