"""What papers report of a recording's rhythms."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxssm.numerics import runs
from jaxssm.separation import NAMES, STRETCHES, seen_through
from jaxssm.workflows.decomposition._aperiodic import power_laws
from jaxssm.workflows.decomposition._fitted import FittedSources

_RADIUS = 95  # mm, of a usual head
_ALPHA = 7, 14  # Hz
_BURST_SHARE, _BURST_CYCLES = 0.75, 2
_MEASURES = ("frequency", "power", "burst_rate", "burst_length")

SUMMARY = (
    *("alpha_peak", "alpha_peak_low", "alpha_peak_high", "exponent", "offset", "knee"),
    *(f"{name}_{measure}".replace(" ", "_") for name in NAMES for measure in _MEASURES),
)


def names_of(found: FittedSources, rows: np.ndarray) -> list[str]:
    said = found._verdicts
    named = [said.names[found._slots[n]] if said and n < found._steady else -1 for n in rows]
    return [(*NAMES, "")[round(float(n))] for n in named]


def rhythm_table(found: FittedSources) -> pd.DataFrame:
    if not (said := found._verdicts):
        raise AttributeError(
            "This result has no error bars or names for its rhythms. Those take decompose with "
            "the default model and sources, in this version of jaxssm."
        )
    model, rows = found.model, np.flatnonzero(np.array(found._fitted_kinds, str) == "rhythm")
    slots, table = found._slots[rows], found.table.iloc[rows].reset_index(drop=True)
    steady, (scale, _, empty), slower = model._steady, model._sensors, model.sfreq
    slower /= steady.sfreq
    channels = [found._usable_names.index(name) for name in table.channel]
    spread = scale[:, None] * (np.eye(len(scale)) - empty) @ np.linalg.inv(steady.unmixing)
    pitches = said.frequencies[slots]
    beneath = np.sum(steady.background_at(pitches) * spread[channels] ** 2, axis=1)
    shapes = seen_through(steady)[np.abs(steady.bins.hertz - pitches[:, None]).argmin(axis=1)]
    own = (said.leaders[slots, None] == said.leaders) * shapes
    above = np.sum(own * (spread[channels] @ steady.patterns) ** 2, axis=1)
    envelopes = np.moveaxis(np.abs(found._analytic(rows)), -2, 0)
    bursts = [_bursts(found, *each) for each in zip(envelopes, table.frequency, strict=True)]
    columns = {
        "source": rows,
        "name": names_of(found, rows),
        "frequency": table.frequency,
        "frequency_sd": said.frequency_sd[slots] * slower,
        "channel": table.channel,
        "power": 10 * np.log10(1 + above / beneath),
        "power_sd": 10 / np.log(10) * said.power_sd[slots] * above / (above + beneath),
        "reliability": said.reliability[slots],
    } | dict(zip(_MEASURES[2:], np.reshape(bursts, (-1, 2)).T, strict=True))
    if said.fits.any():
        columns |= dict(zip("xyz", _RADIUS * said.places[slots].T, strict=True))
        columns["fit"] = said.fits[slots]
    if found._shared is not None:
        columns["shared"] = rows < found._shared
    return pd.DataFrame(columns)


def _bursts(found: FittedSources, envelope: np.ndarray, hertz: float) -> tuple[float, float]:
    """Their number in a minute, and their mean length in seconds."""
    high = (envelope > np.quantile(envelope[found.used], _BURST_SHARE)) & found.used
    apart = np.pad(np.atleast_2d(high), ((0, 0), (0, 1)))
    lengths = np.diff(runs(apart.ravel())).ravel() / found.sfreq
    lengths = lengths[lengths >= _BURST_CYCLES / hertz]
    return 60 * len(lengths) * found.sfreq / found.used.sum(), lengths.sum() / max(len(lengths), 1)


def summary_of(found: FittedSources) -> dict[str, float | None]:
    table, laws = rhythm_table(found), power_laws(found.model, knees=True)
    table = table[table.reliability > 0]  # The others are a group's, and say nothing of this one.
    types = np.array(found._types)[found._usable]
    good = ~np.isin(found._usable_names, found.bad_channels) & (types == types[0])
    good |= not good.any()
    summary: dict[str, Any] = {name: np.median(x[good]) for name, x in laws._asdict().items()}
    unnamed = table[table.frequency.between(*_ALPHA) & (table.name == "")]
    for row in pd.concat([table[table.name == NAMES[0]], unnamed])[:1].to_dict("records"):
        peak, error = (
            row["frequency"],
            scipy.special.stdtrit(STRETCHES - 1, 0.95) * row["frequency_sd"],
        )
        summary |= dict(zip(SUMMARY, (peak, peak - error, peak + error), strict=False))
    for row in table[table.name != ""].to_dict("records"):
        summary |= {f"{row['name']}_{x}".replace(" ", "_"): row[x] for x in _MEASURES}
    return {name: float(summary[name]) if name in summary else None for name in SUMMARY}
