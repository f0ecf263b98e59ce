"""The reports of a dynamic causal model, and of a group's clusters."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxssm.dcm import DCMStudy
from jaxssm.numerics import Status
from jaxssm.report import COLORS, Page, new_figure, styled
from jaxssm.workflows.dcm._result import DCMClusters, DCMFit, residual_of

_TITLES = {"A": "Coupling (A)", "B": "Modulation (B)", "C": "Drive (C)"}
_PALETTE = [*COLORS.values(), "black"]
_SIGNALS = "The signal less its confounds (grey), the model's, and the inputs."
_UNITS = (
    "Between regions the unit is Hz. For a region onto itself it is the log-scaling of −0.5 Hz, so "
    "a positive value means more self-inhibition."
)


def fit_page(fit: DCMFit, comparison: pd.DataFrame | None) -> Page:
    study, table = fit.study, fit.table
    extent = f"{len(study.regions)} regions, {len(study.y)} scans of {study.tr:g} s"
    page = Page(f"Connectivity in {study.name}", extent)
    page.facts(
        {
            "Free energy": f"{fit.free_energy:.2f}",
            "Explained": f"{fit.explained:.1%}",
            "Integrator": fit.integrator,
            "Scheme": fit.scheme,
            "Fit": f"{fit.status!s} after {len(fit.trace)} iterations",
        }
    )
    for caution in _cautions(fit, comparison is not None):
        page.warning(caution)
    if comparison is not None:
        page.section("Models of these data", "A difference under −3 is strong evidence against.")
        page.table(_rounded(comparison, 2))
    page.section("Fit")
    page.figure(_signals(study, fit.predicted), _SIGNALS)
    page.section("Connectivity", _UNITS)
    page.figure(_connectivity(table), "Posterior means with 90% limits. Hollow ones span zero.")
    page.section("All parameters", "The probability is that of the mean's sign.")
    page.table(_rounded(table, 3))
    return page


def _cautions(fit: DCMFit, compared: bool) -> list[str]:
    cautions = [] if fit.status == Status.CONVERGED else [fit.status.message]
    if fit.explained < 0.1:
        cautions.append(
            "The model explains under a tenth of the variance, so the estimates are mostly the "
            "prior's. Check the inputs' timing and the regions."
        )
    if fit.starts.min() < fit.free_energy - 3:
        cautions.append("Different starts reached different free energies. The best is shown.")
    if compared and fit.scheme == "spm":
        cautions.append(
            "These free energies follow SPM, whose estimate of the noise may not settle. That can "
            "change the winner: confirm it with --scheme converged."
        )
    return cautions


def clusters_page(found: DCMClusters) -> Page:
    assignments, clusters = found.assignments, found.cluster_table
    median = assignments["explained"].argsort().iloc[len(assignments) // 2]
    typical = found.studies[median]
    page = Page(f"Clusters of {len(assignments)} subjects", f"Regions {', '.join(typical.regions)}")
    page.facts(
        {
            "Clusters": len(np.bincount(found.labels)),
            "Free energy": f"{found.free_energy:.1f}",
            "Median explained": f"{assignments['explained'].median():.1%}",
            "Integrator": found.integrator,
            "Fit": f"{found.status!s}",
        }
    )
    if (poor := (assignments["explained"] < 0.1).sum()) > 0:
        page.warning(f"In {poor} of the subjects the model explains under a tenth of the variance.")
    page.section("Assignments")
    page.figure(
        _assignments(assignments, found.responsibilities),
        "Each subject's probability of being in each cluster, and the variance explained.",
    )
    if len(sweep := found.sweep):
        page.figure(_sweep(sweep), "The free energy for each number of clusters, less the best.")
    page.section("Connectivity", _UNITS)
    page.figure(
        _connectivity(clusters, found.table.merge(assignments[["subject", "cluster"]])),
        "Each cluster's mean with 90% limits, over its subjects' estimates. Hollow ones span zero.",
    )
    page.section("Fit", f"For {typical.name}, the median subject by the variance explained.")
    page.figure(_signals(typical, found.predicted[median]), _SIGNALS)
    page.section("Subjects")
    page.table(_rounded(assignments, 2))
    page.section("Cluster means", "The spread is the deviation between a cluster's subjects.")
    page.table(_rounded(clusters, 3))
    return page


def _rounded(table: pd.DataFrame, digits: int) -> pd.DataFrame:
    numbers = table.select_dtypes(float).map(lambda value: f"{value:z.{digits}f}")
    return table.assign(**numbers).rename(columns=lambda name: name.replace("_", " "))


def _color(cluster: int) -> str:
    return _PALETTE[cluster % len(_PALETTE)]


@styled
def _signals(study: DCMStudy, predicted: np.ndarray) -> Figure:
    heights = [1.3] * len(study.regions) + [0.3 * len(study.inputs)]
    figure = new_figure(height=sum(heights) + 0.5)
    *rows, bottom = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    observed = predicted + residual_of(study, predicted)
    duration, times = len(observed) * study.tr, np.arange(len(observed)) * study.tr
    for n, axes in enumerate(rows):
        axes.plot(times, observed[:, n], color=COLORS["grey"], lw=0.7)
        axes.plot(times, predicted[:, n], color=COLORS["blue"], lw=1.2)
        axes.set(ylabel=study.regions[n])
    edges = np.linspace(0, duration, len(study.u) + 1)
    for n, u in enumerate(study.u.T):
        heights = 0.8 * (u - u.min()) / (np.ptp(u) or 1) - n
        bottom.stairs(heights, edges, baseline=-n, fill=True, color=COLORS["orange"])
    bottom.set_yticks(0.4 - np.arange(len(study.inputs)), study.inputs)
    bottom.set(xlabel="Time (s)", xlim=(0, duration))
    return figure


@styled
def _connectivity(table: pd.DataFrame, subjects: pd.DataFrame | None = None) -> Figure:
    """One panel for each of A, B and C, and in it a row for each connection."""
    table = table if "cluster" in table else table.assign(cluster=0)
    count = table["cluster"].nunique()
    panels = {name: rows for name in _TITLES if len(rows := table[table["parameter"] == name])}
    longest = max(map(len, panels.values())) // count
    figure = new_figure(height=1 + longest * (0.18 + 0.1 * count))
    all_axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (name, rows) in zip(all_axes, panels.items(), strict=True):
        for cluster, means in rows.groupby("cluster"):
            places = np.arange(len(means)) + 0.7 * ((cluster + 0.5) / count - 0.5)
            if subjects is not None:
                own = subjects[(subjects["cluster"] == cluster) & (subjects["parameter"] == name)]
                dots = np.resize(places, len(own))
                axes.plot(own["mean"], dots, "|", color=_color(cluster), alpha=0.35)
            _intervals(axes, means, places, _color(cluster))
        axes.set_yticks(range(len(means)), [_label(row) for row in means.itertuples()])
        axes.axvline(0, color=COLORS["grey"], lw=0.6, zorder=0)
        axes.set(title=_TITLES[name], ylim=(longest - 0.5, -0.5))
    return figure


def _intervals(axes: Axes, rows: pd.DataFrame, places: np.ndarray, color: str) -> None:
    axes.hlines(places, rows["low"], rows["high"], color=color, lw=1.8)
    faces = np.where(rows["low"] * rows["high"] > 0, color, "white")
    axes.scatter(rows["mean"], places, s=30, facecolors=faces, edgecolors=color, zorder=3)


def _label(row: pd.Series) -> str:
    prefix = f"{row.input}: " if row.parameter == "B" else row.input
    return f"{prefix}{row.source} → {row.target}"


@styled
def _assignments(assignments: pd.DataFrame, responsibilities: np.ndarray) -> Figure:
    figure = new_figure(height=3.8)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    order = np.lexsort((-assignments["probability"].round(3), assignments["cluster"]))
    places, below = np.arange(len(order)), np.zeros(len(order))
    for cluster, chances in enumerate(responsibilities[order].T):
        top.bar(places, chances, bottom=below, color=_color(cluster), label=f"Cluster {cluster}")
        below += chances
    figure.legend(loc="outside upper left", ncols=min(responsibilities.shape[1], 8))
    bottom.bar(places, 100 * assignments["explained"].iloc[order], color=COLORS["grey"])
    shown = places[:: 1 + len(places) // 80]
    names = [name if len(name) < 20 else f"…{name[-18:]}" for name in assignments["subject"]]
    bottom.set_xticks(shown, np.array(names)[order][shown], rotation=90, fontsize=7)
    top.set(ylabel="Probability", ylim=(0, 1))
    bottom.set(ylabel="Explained (%)", xlim=(-1, len(places)))
    return figure


@styled
def _sweep(values: np.ndarray) -> Figure:
    figure = new_figure(width=5, height=2.2)
    axes = figure.subplots()
    axes.plot(np.arange(1, len(values) + 1), values - values.max(), "o-")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Clusters offered", ylabel="Free energy")
    return figure
