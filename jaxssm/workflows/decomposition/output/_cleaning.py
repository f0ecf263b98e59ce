"""The part of a report that shows one cleaning: the traces, the averages and the map."""

from typing import Any, NamedTuple

import numpy as np

from jaxssm import report
from jaxssm.numerics import runs
from jaxssm.workflows.decomposition._events import Events, beats_in, trouble
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._model import UNREPAIRED
from jaxssm.workflows.decomposition._power import BANDS, CAUSES
from jaxssm.workflows.decomposition._quality import Quality
from jaxssm.workflows.decomposition.prepare import Data, Recording, extract

_UNITS = {"mag": ("fT", 1e15), "grad": ("fT/cm", 1e13), "misc": ("", 1)}  # Others are in µV.
_BINS, _FINER = 300, 40  # across the map, and in each of those


class Cleaning(NamedTuple):
    before: Recording
    after: np.ndarray
    ecg_beats: np.ndarray


def cleaning_of(found: FittedSources, data: Data, cleaned: Data) -> Cleaning:
    _, rate, rows = found._locate(data, None)
    after = extract(cleaned, rate, rows).samples
    return Cleaning(extract(data, rate, rows), after, beats_in(data, rate))


def unit_of(found: FittedSources, kind: str) -> tuple[str, float]:
    return _UNITS.get(kind, ("µV", 1e6)) if found._named else ("", 1)


def add_traces(
    page: report.Page, found: FittedSources, cleaning: Cleaning, events: Events
) -> dict[str, Any]:
    """It gives what the page's scripts draw, as `add_map` does."""
    before, after, ecg_beats = cleaning
    rate, units = before.sfreq, [unit_of(found, kind) for kind in before.types]
    breaks = np.column_stack([before.breaks] * 2)[: 0 if before.epochs else None]
    lost = events.spans[events.spans[:, 0] == UNREPAIRED, 1:]
    bad = np.vstack([runs(before.bad) / rate, breaks / rate, lost])
    viewer = report.viewer_content(
        before.samples, after, rate, before.names, before.types, units, bad
    )
    page.template("viewer.html", pages=viewer["labels"])

    # An average has one axis, so it takes the most common type of channel.
    kind = max(before.types, key=before.types.count)
    rows = np.flatnonzero(np.array(before.types) == kind)
    both = (
        (before.samples, after) if len(rows) == len(after) else (before.samples[rows], after[rows])
    )
    named = [before.names[n] for n in rows], unit_of(found, kind)

    def average(times: np.ndarray, reach: float) -> dict[str, Any] | None:
        good = ~np.any(
            (times[:, None] > bad[:, 0] - reach) & (times[:, None] < bad[:, 1] + reach), 1
        )
        return report.average_content(*both, rate, times[good], reach, *named)

    blinks = average(events.blinks, 0.6)
    beats = average(ecg_beats if len(ecg_beats) else events.beats, 0.4)
    text = "Grey is before cleaning, and blue is after it."
    text += " Too few blinks were found for a blink-locked average." * (not blinks)
    text += " A heart-locked average needs an ECG, or a heart source." * (not beats)
    page.section("Before and after", text)
    averages = [("blinks", "Blink-locked", blinks), ("beats", "Heart-locked", beats)]
    page.template("cleaning.html", averages=averages)
    return {"recording": viewer, "averages": {"blinks": blinks, "beats": beats}}


def add_map(
    page: report.Page, found: FittedSources, cleaning: Cleaning | None, quality: Quality
) -> dict[str, Any]:
    events, names, bad = quality.events, found.ch_names, quality["bad_channels"]
    page.section("What was repaired")
    shares = {name: quality[name] for name in ("repaired", "unrepaired")}
    facts = {f"Time {name}": f"{share:.1%}" for name, share in shares.items()}
    facts |= {
        "Bad channels": str(len(bad)),
        "Blinks a minute": f"{quality['blinks_per_minute']:.0f}",
    }
    page.facts(facts)
    for heading, members in (("kind", CAUSES), ("band", BANDS)):
        shares = {name: quality[f"removed_{name}"] or 0 for name in members}
        if listed := [f"{name} {share:.0%}" for name, share in shares.items() if share >= 0.005]:
            page.text(f"Power removed by {heading}: {', '.join(listed)}.")
    fixed = set(found.bad_channels) - set(found._chosen("bad_channels"))
    page.template("map.html", names=names, fixed=fixed)

    bins = int(np.clip(2 * events.duration, 1, _BINS))
    noisy, moving, lost = trouble(found, events, bins * _FINER)
    repaired = np.zeros((len(names), bins * _FINER), bool)
    repaired[found._usable] = noisy | moving
    repaired, lost = (x.reshape(*x.shape[:-1], bins, -1).mean(axis=-1) for x in (repaired, lost))
    traces = (cleaning.before.samples, cleaning.after) if cleaning else None
    content = report.map_content(repaired, lost, traces, found._usable) | {
        "names": names,
        "bad": [names.index(name) for name in bad],
        "marked": (runs(cleaning.before.bad) / cleaning.before.sfreq).tolist() if cleaning else [],
        "start": 0 if cleaning else found.settings["start"],
        "duration": events.duration,
    }
    return {"map": content}
