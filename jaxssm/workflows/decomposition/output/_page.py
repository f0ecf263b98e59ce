"""The report on a decomposition."""

import collections
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxssm.factorial import Source
from jaxssm.numerics import Status
from jaxssm.report import Page
from jaxssm.workflows.decomposition.naming import GROUPS, SWITCHING
from jaxssm.workflows.decomposition.prepare import Given

if TYPE_CHECKING:
    from jaxssm.workflows.decomposition import Decomposition

_ROWS = 8
_DRAWN = {"rhythm": 24, "drift": 4, "broadband": 4}
_MODELS = {
    "aperiodic": "Oscillators and sources that come and go, over an aperiodic background",
    "vb": "A factorial state-space model, fitted by variational Bayes",
    "map": "A factorial state-space model, fitted by joint MAP",
    "ml": "A factorial state-space model, fitted by maximum likelihood",
    "dfa": "Dynamical factor analysis: nonlinear dynamics in pairs of factors, linearly mixed",
    "ndfa": "Nonlinear dynamical factor analysis. Patterns are the mixing's average slope.",
}
_SECTIONS = {
    "eye": ("Eyes", "Blinks and eye movements."),
    "muscle": ("Muscle", "Bursts of broad, fast activity. One clench often takes several sources."),
    "heart": ("Heart", "The mean heartbeat, at each beat."),
    "transient": ("Transients", "Pops of one electrode, knocks and movements."),
    "rhythm": ("Rhythms", "Sources with a clear spectral peak."),
    "mains": (
        "Mains hum",
        "Lines at 50 or 60 Hz, and at their harmonics.",
    ),
    "drift": ("Drift", "Sources with most of their power below 1 Hz."),
    "broadband": (
        "Broadband",
        "Steady sources without a clear peak.",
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
    found: "Decomposition",
    data: Given | None,
    title: str,
    truth: pd.DataFrame | None = None,
    removed: Sequence[str | int] | None = None,
) -> Page:
    """`truth` compares the sources with those of a simulation; `removed` is what to clean."""
    aperiodic = found.settings["background"] == "aperiodic"
    page = Page(title, _MODELS["aperiodic" if aperiodic else found.settings["model"]])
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
    for note in found.notes if found.settings.get("switching") else []:
        page.warning(note)
    marks = found.annotations
    if seconds := marks.duration[marks.description == "BAD_unrepaired"].sum():
        page.warning(f"{seconds:.1f} s could not be repaired, and are marked BAD on cleaning.")
    if truth is not None:
        page.section("Recovery", "Each true source, and the estimate that matches it best.")
        page.table(truth)

    kinds = [kind for kind in removed or ("drift", *GROUPS["artefacts"]) if kind in found.kinds]
    chosen = [n for n in removed or () if not isinstance(n, str)]
    if data is not None and (kinds or chosen):
        page.section("Before and after cleaning")
        listing = ", ".join([*map(str, kinds), *(f"source {n}" for n in chosen)])
        caption = f"The recording in grey, and in blue without: {listing}."
        page.figure(found.plot_cleaning(data, kinds + chosen), caption)
    for kind, (heading, text) in _SECTIONS.items():
        if members := [n for n, each in enumerate(found.kinds) if each == kind]:
            most = _DRAWN.get(kind, len(members))
            page.section(heading, text + f" The first {most} are drawn." * (len(members) > most))
            members = members[:most]
        for first in range(0, len(members), _ROWS):
            caption = (
                "Time course, with any shading at two posterior deviations; spectrum; pattern."
            )
            page.figure(found.plot_sources(members[first : first + _ROWS]), caption)

    page.section(
        "All sources",
        "Evidence is what the fit would lose without the source, all else unchanged. RMS is in the "
        "data's units, and the posterior SD in the source's. Confidence is how clearly a source "
        "fits its kind, and active is the share of the time that it is on.",
    )
    page.table(found.table.rename(columns=_HEADINGS))
    if aperiodic:
        page.section("Background", "Its density is 10^level / f^exponent, from 2 to 40 Hz.")
        page.table(found.background)
    page.section("Pruned sources", f"{len(found.pruned)} of those offered were not needed.")
    fates = _fates(found)
    page.table(fates.query("pruned > 0") if aperiodic and len(fates) else fates)
    page.section("The fit")
    page.figure(found.plot_bound(), "The bound at each iteration, and what it still had to gain.")
    return page


def _fates(found: "Decomposition") -> pd.DataFrame:
    groups: dict[Source, list[int]] = collections.defaultdict(list)
    switching = found.origins[np.isin(found.kinds, SWITCHING)]
    for n, source in enumerate(found.proposed[: len(found.proposed) - len(switching)]):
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
