"""Beat detection in a recording of any length."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

from jaxssm import bcg
from jaxssm.io import computing
from jaxssm.numerics import check_count, runs, warn
from jaxssm.workflows.beats import _window
from jaxssm.workflows.beats._result import Beats, spans_of
from jaxssm.workflows.beats._rhythm import Measured, as_marked, breathing, doubts, heart_beats
from jaxssm.workflows.beats._screen import RATE, REASONS, code, screen
from jaxssm.workflows.beats._signal import Signal, SignalLike, as_signal
from jaxssm.workflows.beats._stitch import Piece, nearest, packed, stitch
from jaxssm.workflows.beats._summary import consensus, crosses, point_table, posterior_table

CHAINS, DRAWS = 4, 100
_OVERLAP = 12 * RATE  # samples that neighbouring windows share, at least
_LEAST_SEEN = 5 * RATE  # samples without a flag, or the window is skipped


def detect_beats(
    signal: SignalLike,
    sfreq: float | None = None,
    *,
    channel: str | None = None,
    sample: bool = True,
    chains: int = CHAINS,
    draws: int = DRAWS,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Beats:
    """Find the heartbeats in a ballistocardiogram or seismocardiogram, with their uncertainty.

    A beat is the heart's own, put later by its mean delay to the waveform's largest deflection. The
    credible range of an interval is for the one that an ECG would show. Polarity, unit and offset
    do not matter. Movement, clipping, gaps and an empty bed give flagged spans, which hold no
    beats.

    Args:
        signal: one channel as an array, with NaN in gaps; or an MNE Raw, or a file. 10 s or more.
        sfreq: the sampling rate in Hz, if the signal does not give it.
        channel: its name. Default: the only one, or the one named like BCG or SCG.
        sample: False gives the starting estimate alone, sooner and with no uncertainty.
        chains: of the sampler.
        draws: that each chain keeps.
        seed: of the sampler.
        progress: is called with a line of text for each window.

    Returns:
        The beats' times and intervals, and the flagged spans.

    Raises:
        ValueError: if the signal is too short or has no rate, or the channel is ambiguous.

    Examples:
        >>> import jaxssm
        >>> from jaxssm import simulate
        >>> bed = simulate.bcg(seconds=30, heart_rate=60)
        >>> beats = jaxssm.detect_beats(bed.signal, bed.sfreq, sample=False)
        >>> print(beats.table["interval"].mean().round(1))
        1.0

    References:
        Yao (2015), "Model-based algorithm development with focus on biosignal processing", thesis,
        University of Wuppertal, chapter 3.
    """
    check_count("chains", chains, 1)
    check_count("draws", draws, 10)
    sizes = (int(chains), int(draws)) if sample else None
    return find_beats(as_signal(signal, sfreq, channel), sizes, seed, progress or (lambda _: None))


def find_beats(
    signal: Signal, sizes: tuple[int, int] | None, seed: int, progress: Callable[[str], None]
) -> Beats:
    with computing():
        keys = jax.random.split(jax.random.key(seed), 3)
        table, flags = waveform_beats(signal, sizes, keys[0], progress)
        if table.empty:
            warn("No heartbeat was found; the flags say why. Check the channel and its rate.")
        if sizes is None:
            points = point_table(table["time"].to_numpy(), spans_of(flags))
            return Beats(points, flags, None, signal.duration)
        progress("Fitting the rhythm")
        measured = as_measured(signal, table, flags)
        draws = heart_beats(keys[1], measured, bcg.Delay(), sizes).clip(0, signal.duration)
        marked = as_marked(keys[2], draws).clip(0, signal.duration)
    found = posterior_table(draws, marked, sizes[0], measured.joined)
    return Beats(found.assign(probability=table["probability"]), flags, marked, signal.duration)


def as_measured(signal: Signal, table: pd.DataFrame, flags: pd.DataFrame) -> Measured:
    times = table["time"].to_numpy()
    joined = np.roll(point_table(times, spans_of(flags))["interval"].notna(), 1)
    return Measured(times, table["error"].to_numpy(), breathing(signal, times), joined)


def waveform_beats(
    signal: Signal, sizes: tuple[int, int] | None, key: jax.Array, progress: Callable[[str], None]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each beat's `time`, and if sampled its `error` in ms and `probability`; and the flags."""
    screened = screen(signal)
    spans = _spans(len(screened.band))
    present = np.zeros(len(screened.band), bool)
    pieces, match = [], np.full(len(present), np.nan)
    for number, span in enumerate(spans):
        progress(f"Finding beats in window {number + 1} of {len(spans)}")
        if np.count_nonzero(screened.flags[span] == 0) < _LEAST_SEEN:
            continue
        window = _window.open_window(screened, span)
        found = _window.heartbeat_present(window, span.stop - span.start)
        if not found.any():
            continue
        present[span] |= found
        sequences = np.asarray(window.estimate.times)[None]
        if sizes:
            sequences = np.concatenate(
                _window.draw(window, jax.random.fold_in(key, number), *sizes).times
            )
        zero = window.origin + _window.anchor(window, screened.band)
        beats, stop = zero + window.places / RATE, min(span.stop / RATE, signal.duration)
        pieces.append(Piece(span.start / RATE, stop, beats, zero + packed(sequences)))
        own = _window.matches(window)[nearest(beats, np.arange(span.start, span.stop) / RATE)]
        match[span] = np.fmax(match[span], own)

    codes = np.where(present | (screened.flags > 0), screened.flags, code("no heartbeat"))
    joined, breaks = stitch(pieces) if pieces else (np.empty((np.prod(sizes or 1), 0)), [])
    for place in (np.array(breaks) * RATE).astype(int):
        codes[place] = codes[place] or code("new waveform")
    flags = _flag_table(codes, signal.duration)
    flagged = spans_of(flags)
    if sizes is None:
        return pd.DataFrame({"time": joined[~crosses(joined, joined, flagged)]}), flags
    table = consensus(joined, flagged, signal.duration)
    times = table["time"].to_numpy()
    doubt = doubts(times, match[(times * RATE).astype(int).clip(0, len(match) - 1)], screened.trust)
    return table.assign(error=np.hypot(1000 * table["sd"], doubt)), flags


def _spans(samples: int) -> list[slice]:
    spare = max(samples - _window.LENGTH, 0)
    starts = np.linspace(0, spare, 1 - (-spare // (_window.LENGTH - _OVERLAP))).round().astype(int)
    return [slice(start, min(start + _window.LENGTH, samples)) for start in starts.tolist()]


def _flag_table(codes: np.ndarray, duration: float) -> pd.DataFrame:
    rows = [
        (start, min(stop, duration) - start, reason)
        for reason in REASONS
        for start, stop in runs(codes == code(reason)) / RATE
    ]
    table = pd.DataFrame(sorted(rows), columns=["onset", "duration", "reason"])
    return table.astype({"onset": float, "duration": float, "reason": str})
