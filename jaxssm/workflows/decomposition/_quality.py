"""A recording's figures of quality, and the verdict that follows from them."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxssm.numerics import Status, runs
from jaxssm.separation import NOISE
from jaxssm.workflows.decomposition import _events
from jaxssm.workflows.decomposition import prepare as inputs
from jaxssm.workflows.decomposition._events import Events
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._power import BANDS, CAUSES, Powers
from jaxssm.workflows.decomposition._selection import Selection, entries_of, noise_kinds

Found = TypeVar("Found", bound=FittedSources)

VERDICTS = ("good", "check", "poor", "failed")

_LASTING = 0.5  # of the time. An electrode that is noisy for longer is named as bad.
_BINS_A_SECOND, _MOST_BINS = 10, 100_000


class Rule(NamedTuple):
    """Above `check` a recording needs a look, and above `poor` it is poor."""

    check: float
    poor: float
    text: str


RULES = {
    "bad": Rule(0.1, 0.25, "{:.0%} of the channels are bad"),
    "unrepaired": Rule(0.05, 0.2, "{:.0%} of the time is not repaired"),
    "repaired": Rule(0.1, 0.4, "{:.0%} of the time needed repair"),
    "removed_muscle": Rule(0.25, np.inf, "{:.0%} of the power was muscle"),
    "lost": Rule(0.5, np.inf, "cleaning took {:.0%} of the usual alpha power"),
    "flatness": Rule(0.5, np.inf, "the spectrum is as flat as noise"),
}


class Quality(dict[str, Any]):
    """It keeps the events that it was counted from, so that a report need not find them again."""

    events: Events


def quality_of(
    found: FittedSources, raw: inputs.DataOrPath, cleaned: inputs.Data, exclude: Selection
) -> Quality:
    """`Decomposition.quality` for a whole recording, of which `cleaned` lacks `exclude`."""
    data, rate, rows = found._locate(raw, None)
    before, after = _end_to_end(data), _end_to_end(cleaned)
    if before.shape != after.shape or np.may_share_memory(before, after):
        raise ValueError("cleaned must be a cleaned copy of raw, with all its channels and times.")
    chosen, marks = found._select(exclude, quiet=True), inputs.extract(data, rate, rows[:1])
    powers = Powers(found, chosen, marks, lambda x: (before[rows, x], after[rows, x]))
    wanted, parts = _wanted(found, chosen), []
    for part in _events.courses_in(found, data, rate, rows, wanted):
        parts.append(_events.events_of(found, wanted, part, rate))
        powers.add(wanted, part, parts[-1])
    noise = noise_kinds(found.kinds, entries_of(exclude))
    return _judged(found, _events.joined(parts), runs(marks.bad) / rate, powers.figures(), noise)


def _end_to_end(data: inputs.Data) -> np.ndarray:
    """(channels, times), which for a loaded Raw is no copy."""
    samples = inputs.samples_of(data if getattr(data, "preload", True) else inputs.copy_of(data))
    return np.hstack(list(samples)) if samples.ndim == 3 else samples


def measured(
    found: Found, data: inputs.Data, recording: inputs.Recording, noise: np.ndarray | None
) -> Found:
    """A new fit, with what its quality needs of the data. `noise` is that which has no source."""
    chosen, head = found._select("artefacts"), found._main and found._main._head
    wanted = _wanted(found, chosen)
    courses, scale = np.moveaxis(found.sources, -2, 0), found._scale
    courses, mixing = courses.reshape(len(courses), found.used.size), found.mixing[found._usable]

    def pair(span: slice) -> tuple[np.ndarray, np.ndarray]:
        before = recording.samples[:, span]
        after = before - mixing[:, chosen] @ courses[chosen, span]
        after -= 0 if noise is None else noise[:, span]
        if head and head.bad.any():
            after -= np.array(scale[:, None] * head.noise / scale) @ np.nan_to_num(after)
        return before, after

    powers = Powers(found, chosen, recording, pair)
    (part,) = _events.fitted_courses(found, wanted)
    powers.add(wanted, part, _events.events_of(found, wanted, part, found.sfreq))
    _, rate, rows = found._locate(data, None)
    whole = found.sources.shape[-1] == inputs.span_of(data, rate, None, None).stop
    mark = _events.fingerprint(data, rate, rows) if whole else None
    marked = runs(recording.bad) / found.sfreq
    return dataclasses.replace(found, _powers=powers.figures(), _marked=marked, _fingerprint=mark)


def fitted_quality(found: FittedSources) -> Quality:
    wanted = _wanted(found, [])
    (part,) = _events.fitted_courses(found, wanted)
    events = _events.events_of(found, wanted, part, found.sfreq)
    powers = None if found._choices else found._powers  # They were measured without the choices.
    marked = np.zeros((0, 2)) if found._marked is None else found._marked
    return _judged(found, events, marked, powers or {}, list(NOISE))


def _wanted(found: FittedSources, chosen: list[int]) -> list[int]:
    """The sources whose courses count. Hum goes by its frequency instead."""
    timed = {n for n, kind in enumerate(found.kinds) if kind in ("eye", "heart", "transient")}
    return sorted(n for n in timed | {*chosen} if found._fitted_kinds[n] != "mains")


def _judged(
    found: FittedSources,
    events: Events,
    marked: np.ndarray,
    powers: dict[str, float],
    noise: list[str],
) -> Quality:
    """`noise` has the kinds of it that were removed. The others count as not repaired."""
    bins = min(int(events.duration * _BINS_A_SECOND) + 1, _MOST_BINS)
    # What the user has marked as bad, such as a break, says nothing of the rest.
    counted = ~_events.covered(marked * bins / events.duration, bins)
    counted |= not counted.any()
    noisy, moving, lost = (flags[..., counted] for flags in _events.trouble(found, events, bins))
    lasting = np.array(found._usable_names)[noisy.mean(axis=1) > _LASTING]
    bad = [name for name in found.ch_names if name in (*found.bad_channels, *lasting)]
    good = ~np.isin(found._usable_names, bad)
    if good.any():
        noisy, moving = noisy[good], moving[good]
    left = lost | (noisy & ("electrode" not in noise)) | (moving & ("transient" not in noise))
    shares = {"repaired": np.mean((noisy | moving) & ~left), "unrepaired": left.mean()}
    figures = powers | shares | {"bad": len(bad) / len(found.ch_names)}

    broken = [
        (1 + (figures[name] > rule.poor), rule.text.format(figures[name]))
        for name, rule in RULES.items()
        if figures.get(name, 0) > rule.check
    ]
    if found.status != Status.CONVERGED:
        broken.append((1, "the fit did not converge"))
    if not (found._artefacts or (found._main and found._main._switching)):
        broken.append((1, "artefacts were not looked for"))
    broken.sort(key=lambda each: -each[0])
    columns = [*shares, *(f"removed_{name}" for name in (*CAUSES, *BANDS))]
    quality = Quality(
        verdict=VERDICTS[broken[0][0] if broken else 0],
        reason="; ".join(text for _, text in broken),
        bad_channels=bad,
        **{name: round(float(figures[name]), 4) if name in figures else None for name in columns},
        blinks_per_minute=round(60 * len(events.blinks) / events.duration, 1),
    )
    quality.events = events
    return quality
