"""The report on a decomposition."""

import collections
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxssm import report
from jaxssm.factorial import Source
from jaxssm.numerics import JaxssmWarning, Status
from jaxssm.report import Page
from jaxssm.separation import GROUPS, SWITCHING
from jaxssm.workflows.decomposition._choices import CHOICES, model_name
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._model import FIRST_ELECTRODE, UNREPAIRED
from jaxssm.workflows.decomposition._quality import Quality, fitted_quality, quality_of
from jaxssm.workflows.decomposition._subtraction import remove_sources
from jaxssm.workflows.decomposition._summary import rhythm_table
from jaxssm.workflows.decomposition.output._cleaning import (
    add_map,
    add_traces,
    cleaning_of,
    unit_of,
)
from jaxssm.workflows.decomposition.output._figures import label_of, plot_sources
from jaxssm.workflows.decomposition.prepare import Data, DataOrPath

ANY_COMMAND = "jaxssm clean RECORDING --saved MODEL --out clean_raw.fif"

_USUAL = ("drift", *GROUPS["artefacts"])
_RHYTHMS = (
    "Those that would be found again. Power is in dB above the background, bursts are counted in a "
    "minute and last seconds, and a dipole's place is in mm from the centre of the head."
)
_KINDS = {  # in the page's order
    "eye": ("Eyes", "Blinks and eye movements."),
    "muscle": ("Muscle", "Bursts of broad, fast activity. One clench often takes several sources."),
    "heart": ("Heart", "The mean heartbeat, at each beat."),
    "transient": ("Transients", "Pops of one electrode, knocks and movements."),
    "rhythm": ("Rhythms", "Sources with a clear spectral peak."),
    "mains": ("Mains hum", "The power supply's line, and its harmonics."),
    "drift": ("Drift", "Sources with most of their power below 1 Hz."),
    "line": ("Lines", "Steady and narrow, but not mains: a device, or a response to flicker."),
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

    `command` cleans this recording with this model, and lacks only its `--remove`. The `cleaned`
    data and their `quality` are found if they are not given. `recording` is the name under which
    a person's choices are saved, by default the title.
    """
    aperiodic, model = found.settings["background"] == "aperiodic", found.settings["model"]
    gone, cleaning = found._select(removed, quiet=True), None
    with warnings.catch_warnings(action="ignore", category=JaxssmWarning):
        if data is not None:
            data = found._locate(data, None)[0]
            cleaned = remove_sources(found, data, removed) if cleaned is None else cleaned
            cleaning = cleaning_of(found, data, cleaned)
        if not isinstance(quality, Quality):
            if data is None or cleaned is None:
                quality = fitted_quality(found)
            else:
                quality = quality_of(found, data, cleaned, removed)
    page = Page(title, _extent(found, quality.events.duration))
    page.template("verdict.html", **quality)
    fate = "Ticked" if data is None else "Removed"
    page.facts({"Found": _counts(found.kinds), fate: _counts([found.kinds[n] for n in gone])})
    _add_warnings(page, found, quality)
    content = add_traces(page, found, cleaning, quality.events) if cleaning else {}
    content |= add_map(page, found, cleaning, quality)
    if truth is not None:
        page.section("Recovery", "Each true source, and the estimate that matches it best.")
        page.table(truth)

    if found._verdicts and "rhythm" in found._fitted_kinds:
        page.section("Rhythms", _RHYTHMS)
        rhythms = rhythm_table(found).round(2).round(dict.fromkeys("xyz", 0))
        page.table(rhythms.rename(columns=lambda name: name.replace("_", " ")))

    page.section(
        "Sources",
        "Each card has a source's pattern over the channels, its spectrum and its activity. The "
        "ticked ones are removed. Untick one to keep it, or change its kind, and then download "
        "the choices. The traces above follow once jaxssm clean has applied them, with --choices.",
    )
    table = found.table
    report.add_cards(page, _groups(found, table), list(_KINDS))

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
    noisy = bool(found.bad_channels) or bool(np.any(quality.events.spans[:, 0] <= FIRST_ELECTRODE))
    sources |= {
        "command": command,
        "noise": ["electrode"] * noisy,
        "byNumber": bool(found._choices),
    }
    choices = {
        "recording": recording or title,
        "model": model_name(found),
        "applied": {name: found._chosen(name) for name in CHOICES},
        "fitted": found._fitted_kinds,
        "removed": [each for entry in removed for each in GROUPS.get(str(entry), [entry])],
    }
    content |= {"sources": sources, "choices": choices, "bound": found.elbo.tolist()}
    report.add_scripts(page, content)
    return page


def notebook_view(found: FittedSources) -> str:
    quality = fitted_quality(found)
    extent = _extent(found, quality.events.duration)
    page = Page("Decomposition", f"of {extent}: {_counts(found.kinds)}.")
    _add_warnings(page, found, quality)
    leading = found.table.groupby("kind").head(3)
    page.table(leading[["source", "kind", "frequency", "channel", "rms"]].rename(columns=_HEADINGS))
    if first := leading.groupby("kind").head(1).source.tolist():
        caption = "The first source of each kind. All are in .table."
        page.figure(plot_sources(found, sorted(first)), caption)
    return page.fragment()


def _extent(found: FittedSources, seconds: float) -> str:
    return f"{len(found.ch_names)} channels, {seconds:.1f} s at {found.sfreq:g} Hz"


def _counts(kinds: list[str]) -> str:
    present = [kind for kind in _KINDS if kind in kinds]
    return ", ".join(f"{kinds.count(kind)} {kind}" for kind in present) or "none"


def _add_warnings(page: Page, found: FittedSources, quality: Quality) -> None:
    if found.status != Status.CONVERGED:
        page.warning(found.status.message)
    if left := [name for name, used in zip(found.ch_names, found._usable, strict=True) if not used]:
        page.warning(f"Left out as flat, railed or empty: {', '.join(left)}.")
    if bad := ", ".join(quality["bad_channels"]):
        page.warning(f"Bad throughout, and repaired if electrode is removed: {bad}.")
    for note in found.notes if found.settings.get("switching") else []:
        page.warning(note)
    spans = quality.events.spans
    if seconds := np.diff(spans[spans[:, 0] == UNREPAIRED, 1:]).sum():
        page.warning(f"{seconds:.1f} s could not be repaired, and are marked BAD on cleaning.")


def _groups(
    found: FittedSources, table: pd.DataFrame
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
            unit, factor = unit_of(found, types[row.channel])
            detail = f"{float(f'{row.rms * factor:.2g}'):g} {unit} RMS at {row.channel}"
            detail += f", on for {row.active:.0%}" * (kind in SWITCHING)
            color = report.COLORS[report.KIND_COLORS.get(kind, "grey")]
            label = label_of(found, row.source)
            cards.append(report.Card(row.source, label, detail, color))
        groups += [(kind, heading, text, cards)] * bool(cards)
    return groups


def _fates(found: FittedSources) -> pd.DataFrame:
    groups: dict[Source, list[int]] = collections.defaultdict(list)
    switching = found.origins[found._steady :]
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
