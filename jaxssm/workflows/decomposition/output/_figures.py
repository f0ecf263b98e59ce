"""A decomposition's figures."""

import warnings
from typing import TYPE_CHECKING

from jaxssm import report
from jaxssm.separation import SWITCHING
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._subtraction import remove_sources
from jaxssm.workflows.decomposition.prepare import DataOrPath, extract

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_sources(found: FittedSources, chosen: list[int]) -> "Figure":
    if not chosen:
        raise ValueError("There is no source to plot.")
    patterns = found._comparable()
    views = [
        report.decomposition_figures.SourceView(
            label_of(found, n),
            found.kinds[n],
            found.sources[..., n, :].ravel(),
            found.source_sd[n],
            found.frequencies[n],
            patterns[:, n],
        )
        for n in chosen
    ]
    names = [name for name, usable in zip(found.ch_names, found._usable, strict=True) if usable]
    start = found.settings["start"]
    return report.decomposition_figures.sources(
        views, found.sfreq, start, found.used.ravel(), names, found._positions
    )


def label_of(found: FittedSources, n: int) -> str:
    kind, frequency = found.kinds[n], found.frequencies[n]
    peaked = kind not in ("drift", *SWITCHING) and frequency > 0
    return f"{n}: {kind}" + (f", {frequency:.1f} Hz" if peaked else "")


def plot_cleaning(found: FittedSources, given: DataOrPath, chosen: list[int]) -> "Figure":
    data, rate, rows = found._locate(given, None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* could not be repaired")
        after = extract(remove_sources(found, data, chosen), rate, rows).samples
    before = extract(data, rate, rows)
    bursts = any(found.kinds[n] in set(SWITCHING) - {"heart"} for n in chosen)
    return report.decomposition_figures.cleaning(before.samples, after, rate, before.names, bursts)


def plot_bound(found: FittedSources) -> "Figure":
    return report.decomposition_figures.bound(found.elbo, found.changes)
