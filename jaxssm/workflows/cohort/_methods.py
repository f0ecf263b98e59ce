"""A paragraph for a paper's methods, from the records of a study."""

import collections
import json
from collections.abc import Iterable

import numpy as np

from jaxssm.workflows.cohort._record import Record

_WORDS = {
    "mains": "mains hum",
    "drift": "slow drift",
    "eye": "ocular activity",
    "muscle": "muscle activity",
    "heart": "cardiac activity",
    "transient": "movement transients",
    "electrode": "electrode noise",
    "rhythm": "rhythms",
    "line": "narrow lines",
    "broadband": "broadband sources",
}
_OPTIONS = {
    "start": "The fit used the data from {:g} s on.",
    "stop": "The fit used the data up to {:g} s.",
    "resample": "The model was fitted at {:g} Hz.",
    "line_freq": "The mains frequency was set to {:g} Hz.",
    "strength": "The strength of cleaning was set to {:g}, where the default is 1.",
    "channels": "Only a chosen set of channels was cleaned.",
    "sources": "The steady sources were listed in advance.",
    "repair_bads": "Channels marked as bad beforehand were estimated from the others.",
}
_USUAL = {"strength": 1, "sources": "auto"}
_REFERENCES = (
    "Chiappa, S., and Barber, D. (2007). Bayesian factorial linear Gaussian state-space models for "
    "biosignal decomposition. *IEEE Signal Processing Letters*.",
    "Gramfort, A., et al. (2013). MEG and EEG data analysis with MNE-Python. *Frontiers in "
    "Neuroscience*, 7, 267. doi:10.3389/fnins.2013.00267",
    "Ono, N. (2011). Stable and fast update rules for independent vector analysis based on "
    "auxiliary function technique. *IEEE Workshop on Applications of Signal Processing to Audio "
    "and Acoustics*, 189–192.",
)


def methods_of(records: list[Record], failed: int) -> str:
    """Recordings that were cleaned with other settings get a paragraph of their own."""
    groups = collections.defaultdict(list)
    for record in records:
        groups[json.dumps(record["settings"], sort_keys=True)].append(record)
    paragraphs = [_paragraph(group) for group in groups.values()] or ["No recording was cleaned."]
    if failed:
        paragraphs[-1] += f" {_recordings(failed)} could not be processed."
    references = "\n".join(f"- {each}" for each in _REFERENCES)
    return "\n\n".join(["# Methods", *paragraphs, "## References", references]) + "\n"


def _paragraph(records: list[Record]) -> str:
    settings, qualities = records[0]["settings"], [record["quality"] for record in records]
    ours, mne = (
        _listed(sorted({x["versions"][name] for x in records})) for name in ("jaxssm", "mne")
    )
    channels, rate, seconds = (
        [x[key] for x in records] for key in ("channels", "sfreq", "seconds")
    )
    removed = _listed([_WORDS.get(x, f"source {x}") for x in settings["remove"]])
    fit = (
        "One model, fitted beforehand, was applied to all"
        if settings["saved"]
        else "A model was fitted to each recording"
    )
    given = [key for key, value in settings.items() if value and value != _USUAL.get(key)]
    sentences = [
        f"{_recordings(len(records))} ({_range(channels)} channels, {_range(rate)} Hz, "
        f"{_range(np.round(seconds))} s) {'were' if records[1:] else 'was'} cleaned with jaxssm "
        f"{ours}, using MNE-Python {mne} (Gramfort et al., 2013).",
        f"{fit}. This factorial state-space model (after Chiappa and Barber, 2007) describes the "
        "data as background activity, steady sources and intermittent sources. The last were "
        "initialised from spatial patterns whose power varies independently (Ono, 2011), and "
        "labelled automatically by their topography and dynamics.",
        *(text.format(settings[key]) for key, text in _OPTIONS.items() if key in given),
        f"The estimates of {removed} were subtracted.",
    ]
    kinds = [kind for kind in _WORDS if any(kind in record["removed"] for record in records)]
    if counts := [
        f"{_mean([x['removed'].get(kind, 0) for x in records])} for {_WORDS[kind]}"
        for kind in kinds
    ]:
        sentences.append(f"The number of sources removed from a recording was {_listed(counts)}.")
    bad = _mean([len(quality["bad_channels"]) for quality in qualities])
    fate = ", and were estimated from the others where possible" * (
        "electrode" in settings["remove"]
    )
    repaired, left = ([100 * x[key] for x in qualities] for key in ("repaired", "unrepaired"))
    sentences += [
        f"In a recording, {bad} channels were found to be bad{fate}. On average over the other "
        f"channels, {_mean(repaired)} percent of the time was repaired for movement or electrode "
        f"noise, and {_mean(left)} percent was left unrepaired.",
    ]
    if records[1:]:
        sentences.append("These figures are means ± standard deviations over recordings.")
    if changed := sum(bool(record["choices"]) for record in records):
        sentences.append(f"The automatic decisions were corrected by hand in {changed} of them.")
    verdicts = collections.Counter(quality["verdict"] for quality in qualities)
    sentences.append(
        f"The automatic quality check rated {verdicts['good']} as good, {verdicts['check']} as "
        f"needing inspection and {verdicts['poor']} as poor."
    )
    return " ".join(sentences)


def _recordings(count: int) -> str:
    return f"{count} recording{'s' * (count != 1)}"


def _range(values: Iterable[float]) -> str:
    return " to ".join(dict.fromkeys(f"{each(values):g}" for each in (min, max)))


def _mean(values: list) -> str:
    spread = f" ± {np.std(values, ddof=1):.1f}" if values[1:] else ""
    return f"{np.mean(values):.1f}{spread}"


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
