"""The report on a decomposition."""

import collections
from typing import TYPE_CHECKING

import pandas as pd

from jaxssm.factorial import Source
from jaxssm.numerics import Status
from jaxssm.report import Page
from jaxssm.workflows.decomposition.prepare import Given

if TYPE_CHECKING:
    from jaxssm.workflows.decomposition import Decomposition

_ROWS = 8
_MODELS = {
    "vb": "A factorial state-space model, fitted by variational Bayes",
    "map": "A factorial state-space model, fitted by joint MAP",
    "ml": "A factorial state-space model, fitted by maximum likelihood",
    "dfa": "Dynamical factor analysis: nonlinear dynamics in pairs of factors, linearly mixed",
    "ndfa": "Nonlinear dynamical factor analysis. Patterns are the mixing's average slope.",
}
_SECTIONS = {
    "rhythm": ("Rhythms", "Sources with a clear spectral peak."),
    "mains": (
        "Mains hum",
        "One hum often takes several sources, since its phase differs by channel.",
    ),
    "drift": ("Drift", "Sources with most of their power below 1 Hz. Eye movements land here too."),
    "broadband": (
        "Broadband",
        "Sources without a clear peak, such as muscle, blinks and background.",
    ),
}
_HEADINGS = {
    "frequency": "peak (Hz)",
    "bandwidth": "width (Hz)",
    "channel": "strongest at",
    "rms": "RMS there",
    "source_sd": "posterior SD",
    "evidence": "evidence (nats)",
}


def make_page(
    found: "Decomposition", data: Given | None, title: str, truth: pd.DataFrame | None = None
) -> Page:
    """`truth` compares the sources with those of a simulation."""
    page = Page(title, _MODELS[found.settings["model"]])
    page.facts(
        {
            "Channels": len(found.ch_names),
            "Length": f"{found.used.size / found.sfreq:.1f} s at {found.sfreq:g} Hz",
            "Fitted on": f"{found.used.mean():.0%} of it",
            "Sources kept": f"{len(found.kinds)} of {len(found.proposed)}",
            "Fit": f"{found.status!s} after {len(found.elbo)} iterations",
        }
    )
    if found.status != Status.CONVERGED:
        page.warning(found.status.message)
    if left := [name for name, used in zip(found.ch_names, found._usable, strict=True) if not used]:
        page.warning(f"Left out as flat, railed or empty: {', '.join(left)}.")
    if truth is not None:
        page.section("Recovery", "Each true source, and the estimate that matches it best.")
        page.table(truth)

    if data is not None and (removed := [k for k in ("drift", "mains") if k in found.kinds]):
        page.section("Before and after cleaning")
        caption = f"The recording in grey, and without its {' and '.join(removed)} in blue."
        page.figure(found.plot_cleaning(data, removed), caption)
    for kind, (heading, text) in _SECTIONS.items():
        if members := [n for n, each in enumerate(found.kinds) if each == kind]:
            page.section(heading, text)
        for first in range(0, len(members), _ROWS):
            caption = "Time course, shaded to two posterior deviations; spectrum; channel pattern."
            page.figure(found.plot_sources(members[first : first + _ROWS]), caption)

    page.section(
        "All sources",
        "Evidence is what the fit would lose without the source, all else unchanged. RMS is in the "
        "data's units, and the posterior SD in the source's.",
    )
    page.table(found.table.rename(columns=_HEADINGS))
    page.section("Pruned sources", f"{len(found.pruned)} of those offered were not needed.")
    page.table(_fates(found))
    page.section("The fit")
    page.figure(found.plot_bound(), "The bound at each iteration, and what it still had to gain.")
    return page


def _fates(found: "Decomposition") -> pd.DataFrame:
    groups: dict[Source, list[int]] = collections.defaultdict(list)
    for n, source in enumerate(found.proposed):
        groups[source].append(n)
    origins = found.origins.tolist()
    return pd.DataFrame(
        {
            "start": _label(source),
            "dynamics": source.dynamics,
            "offered": len(members),
            "pruned": sum(n not in origins for n in members),
            "kept as sources": ", ".join(str(k) for k, n in enumerate(origins) if n in members),
        }
        for source, members in groups.items()
    )


def _label(source: Source) -> str:
    if not source.frequencies:
        return f"order {source.order}"
    peaks = " and ".join(f"{frequency:.4g}" for frequency in source.frequencies)
    return f"{peaks} Hz, {source.bandwidth:.2g} Hz wide"
