"""How well a classifier did, in words and as a page."""

from collections.abc import Iterable, Sequence

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import binomtest

from jaxssm.classify.estimators import GenerativeICA
from jaxssm.classify.runs._recordings import Trials
from jaxssm.io import scalp_positions
from jaxssm.report import COLORS, Page, draw_pattern, new_figure, styled

_CONTRASTS_SHOWN = 4
_LONGEST_LABEL = 20


class Scorecard:
    """The rows of a table of predictions whose annotation is one of the classes."""

    def __init__(self, predictions: pd.DataFrame, classes: Sequence[str]) -> None:
        self.rows = rows = predictions[predictions["annotation"].isin(classes)]
        self.classes = list(classes)
        self.correct = rows["annotation"] == rows["predicted"]
        counts = pd.crosstab(rows["annotation"], rows["predicted"])
        self.confusion = counts.reindex(index=self.classes, columns=self.classes, fill_value=0)

    def facts(self) -> dict[str, str]:
        low, high = _interval(self.correct)
        recalls = self.correct.groupby(self.rows["annotation"]).mean()
        return {
            "Accuracy": f"{self.correct.mean():.1%} of {len(self.correct)} epochs",
            "95% interval": f"{low:.1%} to {high:.1%}",
            "Balanced accuracy": f"{recalls.mean():.1%}",
            "Commonest class": f"{self.baseline():.1%}",
        }

    def baseline(self) -> float:
        return self.confusion.sum(axis=1).max() / len(self.correct)

    def caveats(self) -> list[str]:
        if _interval(self.correct)[0] > self.baseline():
            return []
        return ["This is not clearly better than always answering the commonest class."]

    def confusion_table(self) -> pd.DataFrame:
        table = self.confusion.rename_axis(index=None, columns=None)
        table = table.rename(columns="predicted {}".format)
        return table.reset_index(names="true")

    def text(self) -> str:
        lines = [f"{label + ':':19}{value}" for label, value in self.facts().items()]
        confusion = self.confusion_table().to_string(index=False)
        return "\n".join([*lines, *self.caveats(), "", confusion])


def _interval(correct: pd.Series) -> tuple[float, float]:
    return binomtest(int(correct.sum()), len(correct)).proportion_ci(method="wilson")


def _short(label: object) -> str:
    text = str(label)
    return text if len(text) <= _LONGEST_LABEL else f"…{text[1 - _LONGEST_LABEL :]}"


def classification_page(card: Scorecard, subtitle: str, notes: Sequence[str] = ()) -> Page:
    page = Page("Classification", subtitle)
    if card.rows.empty:
        page.text("No epoch is labelled, so there is no accuracy. See predictions.csv.")
        return page
    page.facts(card.facts())
    for note in (*notes, *card.caveats()):
        page.warning(note)
    page.section(
        "Predictions",
        "Intervals are Wilson's. They take the epochs for independent, and do not cover the change "
        "from one day to the next.",
    )
    page.figure(
        _draw_performance(card),
        "Left: epochs by true and predicted class. Middle: each file's accuracy; the dashed line "
        "is the share of the commonest class. Right: how often the model was right, by how sure it "
        "was; on the dashed line its probabilities are calibrated.",
    )
    return page


@styled
def _draw_performance(card: Scorecard) -> Figure:
    figure = new_figure(10, max(3.2, 0.22 * card.rows["file"].nunique()))
    confusion, by_file, reliability = figure.subplots(1, 3)
    _draw_confusion(confusion, card)

    files = dict(list(card.correct.groupby(card.rows["file"], sort=False)))
    for place, correct in enumerate(files.values()):
        by_file.plot(_interval(correct), [place, place], color=COLORS["blue"])
        by_file.plot(correct.mean(), place, "o", color=COLORS["blue"], clip_on=False)
    by_file.axvline(card.baseline(), color=COLORS["grey"], linestyle="--")
    by_file.set_yticks(range(len(files)), map(_short, files))
    by_file.set(title="By file", xlabel="Accuracy", xlim=(0, 1), ylim=(len(files) - 0.5, -0.5))

    confidence = card.rows[[f"p({label})" for label in card.classes]].max(axis=1).to_numpy()
    for members in np.array_split(confidence.argsort(), np.clip(len(confidence) // 15, 1, 6)):
        correct, sure = card.correct.iloc[members], confidence[members].mean()
        reliability.plot([sure, sure], _interval(correct), color=COLORS["blue"])
        reliability.plot(sure, correct.mean(), "o", color=COLORS["blue"], clip_on=False)
    ends = 1 / len(card.classes), 1
    reliability.plot(ends, ends, color=COLORS["grey"], linestyle="--")
    reliability.set(title="Calibration", xlabel="Probability given", ylabel="Accuracy", ylim=(0, 1))
    return figure


def _draw_confusion(axes: Axes, card: Scorecard) -> None:
    counts, labels = card.confusion.to_numpy(), list(map(_short, card.classes))
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        color = "white" if shares[row, column] > 0.55 else "black"
        axes.text(column, row, str(count), ha="center", va="center", color=color)
    _label_classes(axes, card.classes)
    axes.set_yticks(range(len(labels)), labels)
    axes.set(title="Confusion", xlabel="Predicted", ylabel="True")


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


def add_contrasts(
    page: Page, model: GenerativeICA, trials: Trials, names: Sequence[str], info: mne.Info
) -> None:
    page.section("Contrasts", "The spatial patterns in whose power the class models differ most.")
    page.figure(
        _draw_contrasts(model, trials, names, scalp_positions(names, info)),
        "Above: each pattern; one at the rim may be eyes or muscle, not brain. Below: its power in "
        "each epoch. The patterns were fitted to these epochs, so new ones will part less clearly.",
    )


@styled
def _draw_contrasts(
    model: GenerativeICA, trials: Trials, names: Sequence[str], positions: np.ndarray | None
) -> Figure:
    patterns, decibels = contrasts(model, trials)
    count = min(_CONTRASTS_SHOWN, len(patterns))
    classes, places = np.unique(trials.labels, return_inverse=True)
    figure = new_figure(2.5 * count, 4.2)
    axes = figure.subplots(2, count, squeeze=False)
    for index, (above, below) in enumerate(axes.T):
        draw_pattern(above, patterns[index], names, positions)
        spread = places + np.linspace(-0.2, 0.2, len(places))
        below.plot(spread, decibels[:, index], ".", color=COLORS["blue"], alpha=0.6)
        below.set_xlim(-0.6, len(classes) - 0.4)
        _label_classes(below, classes)
    axes[1, 0].set_ylabel("Power, dB")
    return figure


def _label_classes(axes: Axes, classes: Iterable[str]) -> None:
    labels = list(map(_short, classes))
    axes.set_xticks(range(len(labels)), labels, rotation=90 * (len("".join(labels)) > 24))
