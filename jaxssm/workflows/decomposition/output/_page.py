"""The report on a decomposition."""

import collections
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxssm import report
from jaxssm.factorial import Source
from jaxssm.numerics import JaxssmWarning, Status, runs
from jaxssm.report import Page
from jaxssm.separation import GROUPS, NOISE, SWITCHING
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._subtraction import remove_sources
from jaxssm.workflows.decomposition.output._figures import label_of, plot_sources
from jaxssm.workflows.decomposition.prepare import Data, DataOrPath, extract

ANY_COMMAND = "jaxssm clean RECORDING --saved MODEL --out clean_raw.fif"

_USUAL = ("drift", *GROUPS["artefacts"])
_UNITS = {"mag": ("fT", 1e15), "grad": ("fT/cm", 1e13), "misc": ("", 1)}  # Others are in µV.
_KINDS = {  # in the page's order
    "eye": ("Eyes", "Blinks and eye movements."),
    "muscle": ("Muscle", "Bursts of broad, fast activity. One clench often takes several sources."),
    "heart": ("Heart", "The mean heartbeat, at each beat."),
    "transient": ("Transients", "Pops of one electrode, knocks and movements."),
    "rhythm": ("Rhythms", "Sources with a clear spectral peak."),
    "mains": ("Mains hum", "The power supply's line, and its harmonics."),
    "drift": ("Drift", "Sources with most of their power below 1 Hz."),
    "broadband": ("Broadband", "Steady sources without a clear peak."),
}
_MODELS = {
    "vb": "A factorial state-space model, fitted by variational Bayes",
    "map": "A factorial state-space model, fitted by joint MAP",
    "ml": "A factorial state-space model, fitted by maximum likelihood",
    "dfa": "Dynamical factor analysis: nonlinear dynamics in pairs of factors, linearly mixed",
    "ndfa": "Nonlinear dynamical factor analysis. Patterns are the mixing's average slope",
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
    found: FittedSources,
    data: DataOrPath | None,
    title: str,
    truth: pd.DataFrame | None = None,
    removed: Sequence[str | int] = _USUAL,
    command: str = ANY_COMMAND,
    *,
    cleaned: Data | None = None,
    quality: dict[str, Any] | None = None,
    recording: str | None = None,
) -> Page:
    """`truth` compares the sources with those of a simulation, and `removed` is what to clean.

    `command` cleans this recording with this model, and lacks only its `--remove`.
    """
    aperiodic, model = found.settings["background"] == "aperiodic", found.settings["model"]
    page = Page(title, _extent(found))
    gone = [n for n, kind in enumerate(found.kinds) if kind in removed or n in removed]
    noise = [kind for kind in NOISE if kind in removed]
    fate = "Ticked" if data is None else "Removed"
    page.facts({"Found": _counts(found.kinds), fate: _counts([found.kinds[n] for n in gone])})
    _add_warnings(page, found)
    viewer = None if data is None else _before_and_after(found, data, [*gone, *noise])
    if viewer:
        page.template("viewer.html", pages=viewer["labels"])
    if truth is not None:
        page.section("Recovery", "Each true source, and the estimate that matches it best.")
        page.table(truth)

    page.section(
        "Sources",
        "Each card has a source's pattern over the channels, its spectrum and its activity. Tick "
        "sources to get the command that removes them. The traces above do not follow the ticks.",
    )
    table = found.table
    report.add_cards(page, _groups(found, table, gone))

    page.section("Details")
    part = page.fold("All sources")
    part.text(
        "Evidence is what the fit would lose without the source, all else unchanged. RMS is in the "
        "data's units, and the posterior SD in the source's. Confidence is how clearly a source "
        "fits its kind, and active is the share of the time that it is on."
    )
    part.table(table.rename(columns=_HEADINGS))
    if aperiodic:
        part = page.fold("Background")
        part.text("Its density is 10^level / f^exponent, from 2 to 40 Hz.")
        part.table(found.background)
    part, fates = page.fold("Pruned sources"), _fates(found)
    part.text(f"The fit began with {len(found.proposed)}, and did not need {len(found.pruned)}.")
    part.table(fates.query("pruned > 0") if aperiodic and len(fates) else fates)
    part = page.fold("The fit")
    part.text(f"{_MODELS[model]}. The background is {found.settings['background']}.")
    part.facts(
        {
            "Fitted on": f"{found.used.mean():.0%} of the samples",
            "Status": f"{found.status!s} after {len(found.elbo)} iterations",
        }
    )
    part.template("bound.html")

    courses = np.moveaxis(found.sources, -2, 0).reshape(len(found.kinds), found.used.size)
    names = np.array(found.ch_names)[found._usable].tolist()
    start, patterns = found.settings["start"], found._comparable()
    sources = report.cards_content(courses, found.sfreq, start, patterns, names, found._positions)
    marks = found.annotations.description
    sources |= {"command": command, "noise": ["electrode"] * ("electrode" in marks)}
    report.add_scripts(page, viewer, sources, found.elbo.tolist())
    return page


def notebook_view(found: FittedSources) -> str:
    page = Page("Decomposition", f"of {_extent(found)}: {_counts(found.kinds)}.")
    _add_warnings(page, found)
    leading = found.table.groupby("kind").head(3)
    page.table(leading[["source", "kind", "frequency", "channel", "rms"]].rename(columns=_HEADINGS))
    if first := leading.groupby("kind").head(1).source.tolist():
        caption = "The first source of each kind. All are in .table."
        page.figure(plot_sources(found, sorted(first)), caption)
    return page.fragment()


def _extent(found: FittedSources) -> str:
    seconds = found.used.size / found.sfreq
    return f"{len(found.ch_names)} channels, {seconds:.1f} s at {found.sfreq:g} Hz"


def _counts(kinds: list[str]) -> str:
    present = [kind for kind in _KINDS if kind in kinds]
    return ", ".join(f"{kinds.count(kind)} {kind}" for kind in present) or "none"


def _add_warnings(page: Page, found: FittedSources) -> None:
    if found.status != Status.CONVERGED:
        page.warning(found.status.message)
    if left := [name for name, used in zip(found.ch_names, found._usable, strict=True) if not used]:
        page.warning(f"Left out as flat, railed or empty: {', '.join(left)}.")
    if bad := ", ".join(found.bad_channels):
        page.warning(f"Bad throughout, and repaired if electrode is removed: {bad}.")
    for note in found.notes if found.settings.get("switching") else []:
        page.warning(note)
    marks = found.annotations
    if seconds := marks.duration[marks.description == "BAD_unrepaired"].sum():
        page.warning(f"{seconds:.1f} s could not be repaired, and are marked BAD on cleaning.")


def _before_and_after(found: FittedSources, given: DataOrPath, gone: list) -> dict[str, Any]:
    data, rate, rows = found._locate(given, None)
    with warnings.catch_warnings(action="ignore", category=JaxssmWarning):
        after = extract(remove_sources(found, data, gone), rate, rows)
    before = extract(data, rate, rows).samples
    units = [_UNITS.get(kind, ("µV", 1e6)) if found._named else ("", 1) for kind in after.types]
    breaks = np.column_stack([after.breaks] * 2)[: 0 if after.epochs else None]
    bad = np.vstack([runs(after.bad), breaks]) / rate
    return report.viewer_content(before, after.samples, rate, after.names, after.types, units, bad)


def _groups(
    found: FittedSources, table: pd.DataFrame, gone: list[int]
) -> list[tuple[str, str, str, list[report.Card]]]:
    """Rhythms keep their order, by power times evidence. The other kinds go by their size."""
    types, groups = dict(zip(found.ch_names, found._types, strict=True)), []
    powers = np.sum(found._comparable() ** 2, axis=0)
    for kind, (heading, text) in _KINDS.items():
        members = np.flatnonzero(table.kind == kind)
        if kind != "rhythm" or found._separator:
            members = members[np.argsort(-powers[members], kind="stable")]
        cards = []
        for row in table.iloc[members].itertuples():
            unit, factor = _UNITS.get(types[row.channel], ("µV", 1e6)) if found._named else ("", 1)
            detail = f"{float(f'{row.rms * factor:.2g}'):g} {unit} RMS at {row.channel}"
            detail += f", on for {row.active:.0%}" * (kind in SWITCHING)
            color = report.COLORS[report.KIND_COLORS.get(kind, "grey")]
            label = label_of(found, row.source)
            cards.append(report.Card(row.source, label, detail, color, row.source in gone))
        groups += [(kind, heading, text, cards)] * bool(cards)
    return groups


def _fates(found: FittedSources) -> pd.DataFrame:
    groups: dict[Source, list[int]] = collections.defaultdict(list)
    switching = found.origins[np.isin(found.kinds, SWITCHING)]
    for n, source in enumerate(found.proposed[: len(found.proposed) - len(switching)]):
        groups[source].append(n)
    origins = found.origins.tolist()
    return pd.DataFrame(
        {
            "start": _label(source),
            "dynamics": source.dynamics,
            "started": len(members),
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
