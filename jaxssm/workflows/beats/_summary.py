"""From sequences of beats to one table, and to heart rate and its variability."""

import warnings

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from jaxssm.workflows.beats._stitch import nearest

Draws = Float[np.ndarray, "draws capacity"]
Spans = Float[np.ndarray, "spans 2"]

_CREDIBLE = (0.05, 0.95)
_GRID = 250.0  # Hz
_BANDWIDTH, _MODE, _CLOSEST = 0.01, 0.025, 0.24  # seconds
_CHUNK = 2000  # intervals whose chains are diagnosed at once
MEASURES = {"heart rate": "beats a minute", "SDNN": "ms", "RMSSD": "ms"}


def density(draws: Draws, duration: float, sfreq: float = _GRID) -> Float[np.ndarray, " grid"]:
    """Beats a second, smoothed."""
    counts = np.zeros(int(duration * sfreq) + 2)
    for row in draws:
        np.add.at(counts, np.rint(row[np.isfinite(row)] * sfreq).astype(int), sfreq / len(draws))
    return gaussian_filter1d(counts, _BANDWIDTH * sfreq)


def crosses(starts: np.ndarray, stops: np.ndarray, spans: Spans) -> Bool[np.ndarray, "*shape"]:
    """Whether each stretch touches one of the ordered spans."""
    return np.searchsorted(spans[:, 0], stops, "right") > np.searchsorted(spans[:, 1], starts)


def point_table(times: np.ndarray, spans: Spans) -> pd.DataFrame:
    """Each beat, and the interval to the next unless a flagged span lies between."""
    following = np.append(times[1:], np.nan)[: len(times)]
    interval = np.where(crosses(times, following, spans), np.nan, following - times)
    return pd.DataFrame({"time": times, "interval": interval})


def consensus(draws: Draws, spans: Spans, duration: float) -> pd.DataFrame:
    """The peaks of the density that most draws have a beat for: `time`, `sd` and `probability`."""
    peaks = find_peaks(np.pad(density(draws, duration), 1), distance=_CLOSEST * _GRID)[0]
    peaks = (peaks - 1) / _GRID
    for least in (0.2, 0.5):
        peaks = peaks[_partners(draws, peaks)[1] > least]
    partners, probability = _partners(draws, peaks)
    close = np.abs(partners - peaks) < _MODE
    times = (np.sum(partners, axis=0, where=close) + 1e-6 * peaks) / (close.sum(axis=0) + 1e-6)
    sd = np.sqrt(np.mean((partners - times) ** 2, axis=0)).clip(max=_CLOSEST / 2)
    table = pd.DataFrame({"time": times, "sd": sd, "probability": probability})
    return table[~crosses(times, times, spans)].reset_index(drop=True)


def posterior_table(draws: Draws, marked: Draws, chains: int, joined: np.ndarray) -> pd.DataFrame:
    """`draws` give the estimates and the chains' mixing, and `marked` the limits."""
    times = np.sort(draws.mean(axis=0))
    intervals = np.roll(np.where(joined, np.diff(times, prepend=0), np.nan), -1)
    table = pd.DataFrame({"time": times, "interval": intervals})
    known = np.flatnonzero(table["interval"].notna())
    lengths, marked = (np.diff(each, axis=1)[:, known] for each in (draws, marked))
    columns = ["interval_sd", "interval_low", "interval_high", "r_hat", "effective_draws"]
    measures = np.full((len(table), len(columns)), np.nan)
    for first in range(0, len(known), _CHUNK):
        some = lengths[:, first : first + _CHUNK]
        limits = marked[:, first : first + _CHUNK]
        by_chain = some.reshape(chains, -1, some.shape[1])
        with warnings.catch_warnings(action="ignore"):  # A chain that never moved has no variance.
            mixing = split_gelman_rubin(by_chain), effective_sample_size(by_chain)
        r_hat = np.nan_to_num(mixing[0], nan=np.inf, posinf=np.inf)
        effective = np.clip(np.nan_to_num(np.abs(mixing[1])), 1, len(some))
        each = limits.std(axis=0), *np.quantile(limits, _CREDIBLE, axis=0), r_hat, effective
        measures[known[first : first + _CHUNK]] = np.column_stack(each)
    table[columns] = measures
    return table


def _partners(draws: Draws, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's beat nearest to each peak, and the share of them nearer no other peak."""
    partners, own = np.zeros((len(draws), len(peaks))), np.zeros(len(peaks))
    for partner, row in zip(partners, draws, strict=True):
        if (beats := row[np.isfinite(row)]).size and peaks.size:
            partner[:] = beats[nearest(beats, peaks)]
            own += nearest(peaks, partner) == np.arange(len(peaks))
    return partners, own / len(draws)


def rhythm(draws: Draws, spans: Spans) -> pd.DataFrame:
    """Each measure's median and 90% interval over the draws. With too few beats it has no row."""
    values = []
    for row in draws:
        beats = row[np.isfinite(row)]
        lengths = np.where(crosses(beats[:-1], beats[1:], spans), np.nan, np.diff(beats))
        if np.isfinite(steps := np.diff(lengths)).any():
            spreads = np.nanstd(lengths, ddof=1), np.sqrt(np.nanmean(steps**2))
            values.append([60 / np.nanmean(lengths), *np.multiply(spreads, 1000)])
    columns = ["estimate", "low", "high"]
    if not values:
        return pd.DataFrame(columns=[*columns, "unit"]).rename_axis("measure")
    table = pd.DataFrame(np.quantile(values, [0.5, *_CREDIBLE], axis=0).T, list(MEASURES), columns)
    return table.assign(unit=list(MEASURES.values())).rename_axis("measure")
