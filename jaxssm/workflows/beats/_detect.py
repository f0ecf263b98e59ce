"""Beat detection in a recording of any length."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
from scipy import ndimage

from jaxssm.io import computing
from jaxssm.numerics import check_count, warn
from jaxssm.workflows.beats._result import Beats, spans_of
from jaxssm.workflows.beats._screen import RATE, REASONS, code, screen
from jaxssm.workflows.beats._signal import Given, Signal, as_signal
from jaxssm.workflows.beats._stitch import Piece, packed, stitch
from jaxssm.workflows.beats._summary import crosses, point_table, posterior_table
from jaxssm.workflows.beats._window import LENGTH, anchor, draw, heartbeat_present, open_window

CHAINS, DRAWS = 4, 100
_OVERLAP = 12 * RATE
_LEAST_SEEN = 5 * RATE


def detect_beats(
    signal: Given,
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

    A beat is marked at the largest deflection of its waveform. Polarity, unit and offset do not
    matter. Movement, clipping, gaps and an empty bed give flagged spans, which hold no beats.

    Args:
        signal: one channel as an array, with NaN in gaps; or an MNE Raw, or a file. 10 s or more.
        sfreq: the sampling rate in Hz, if the signal does not give it.
        channel: its name. Default: the only one, or the one named like BCG or SCG.
        sample: False gives the starting estimate alone, sooner and with no uncertainty.
        chains: of the sampler.
        draws: that each chain keeps.
        seed: of the sampler.
        progress: is called with a line of text for each window.
    """
    check_count("chains", chains, 1)
    check_count("draws", draws, 10)
    sizes = (int(chains), int(draws)) if sample else None
    return find_beats(as_signal(signal, sfreq, channel), sizes, seed, progress or (lambda _: None))


def find_beats(
    signal: Signal, sizes: tuple[int, int] | None, seed: int, tell: Callable[[str], None]
) -> Beats:
    screened = screen(signal)
    spans = _spans(len(screened.band))
    present = np.zeros(len(screened.band), bool)
    pieces = []
    with computing():
        for number, span in enumerate(spans):
            tell(f"Finding beats in window {number + 1} of {len(spans)}")
            if np.count_nonzero(screened.flags[span] == 0) < _LEAST_SEEN:
                continue
            window = open_window(screened, span)
            found = heartbeat_present(window, span.stop - span.start)
            if not found.any():
                continue
            present[span] |= found
            sequences = np.asarray(window.estimate.times)[None]
            if sizes:
                key = jax.random.fold_in(jax.random.key(seed), number)
                sequences = np.concatenate(draw(window, key, *sizes).times)
            zero = window.origin + anchor(window, screened.band)
            limits = span.start / RATE, min(span.stop / RATE, signal.duration)
            pieces.append(Piece(*limits, zero + window.places / RATE, zero + packed(sequences)))

    codes = np.where(present | (screened.flags > 0), screened.flags, code("no heartbeat"))
    joined, breaks = stitch(pieces) if pieces else (np.empty((np.prod(sizes or 1), 0)), [])
    for place in (np.array(breaks) * RATE).astype(int):
        codes[place] = codes[place] or code("new waveform")
    flags = _flag_table(codes, signal.duration)
    flagged = spans_of(flags)
    if sizes:
        table = posterior_table(joined, sizes[0], flagged, signal.duration)
        joined = packed(np.where(crosses(joined, joined, flagged), np.inf, joined))
    else:
        table = point_table(joined[~crosses(joined, joined, flagged)], flagged)
    if table.empty:
        warn("No heartbeat was found; the flags say why. Check the channel and the sampling rate.")
    return Beats(table, flags, joined if sizes else None, signal.duration)


def _spans(samples: int) -> list[slice]:
    spare = max(samples - LENGTH, 0)
    starts = np.linspace(0, spare, 1 - (-spare // (LENGTH - _OVERLAP))).round().astype(int)
    return [slice(start, min(start + LENGTH, samples)) for start in starts.tolist()]


def _flag_table(codes: np.ndarray, duration: float) -> pd.DataFrame:
    rows = [
        (span.start / RATE, min(span.stop / RATE, duration) - span.start / RATE, reason)
        for reason in REASONS
        for (span,) in ndimage.find_objects(ndimage.label(codes == code(reason))[0])
    ]
    table = pd.DataFrame(sorted(rows), columns=["onset", "duration", "reason"])
    return table.astype({"onset": float, "duration": float, "reason": str})
