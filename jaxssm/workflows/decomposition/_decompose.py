"""The main job, as users call it."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np

from jaxssm.factorial import SourceLike
from jaxssm.separation import GROUPS
from jaxssm.workflows.decomposition._options import Options
from jaxssm.workflows.decomposition._pipeline import complete, prepare
from jaxssm.workflows.decomposition._result import Decomposition
from jaxssm.workflows.decomposition._selection import Selection, check_kinds
from jaxssm.workflows.decomposition.prepare import Data, DataOrPath, as_data, excerpts, span_of


def decompose(
    data: DataOrPath,
    sfreq: float | None = None,
    sources: Literal["auto"] | Iterable[SourceLike] = "auto",
    seed: int = 0,
    *,
    model: Literal["vb", "map", "ml", "dfa", "ndfa"] = "vb",
    channels: str | Sequence[str | int] | None = None,
    start: float | None = None,
    stop: float | None = None,
    resample: float | None = None,
    mixing: np.ndarray | None = None,
    noise: Literal["auto", "full", "diagonal"] = "auto",
    background: Literal["auto", "aperiodic", "white", "colored"] = "auto",
    restarts: int = 1,
    max_iterations: int = 1000,
    tolerance: float | None = None,
    max_samples: int | None = None,
    switching: bool | Literal["auto"] = "auto",
    line_freq: float | None = None,
    strength: float = 1.0,
    progress: Callable[[str], None] | None = None,
) -> Decomposition:
    """Split unfiltered EEG or MEG into independent dynamical sources, and find their number.

    Args:
        data: a path, Raw, Epochs, or an array of (channels, times) or (epochs, channels, times).
        sfreq: the sampling rate in Hz, if the data do not give it.
        sources: "auto", or for each source its frequencies in Hz, or a `Source`.
        seed: of the restarts, and of the start of sources without frequencies.
        model: "vb" (variational Bayes), "map" (joint MAP) or "ml" (maximum likelihood); or "dfa" or
            "ndfa", which have nonlinear dynamics. For those two, each entry of `sources` is the
            band that a pair of factors starts from. With the default `sources` and `model`, all
            is done by `jaxssm.separation`. Otherwise another model fits the steady sources.
        channels: names, indices or types. By default, every EEG and MEG channel not marked bad.
        start: where to begin, in seconds from the first sample.
        stop: where to end.
        resample: fit at this lower rate. `apply` still takes data at the original one.
        mixing: known patterns, as (chosen channels, sources). It needs listed `sources`.
        noise: "full" or "diagonal" covariance of the background. "auto" is "full", unless a listed
            source has no frequencies: a broad source and correlated noise can pass for each other.
        background: "aperiodic" has a smooth spectrum of its own in each direction, "colored" one
            for all, and "white" a flat one. "auto" is aperiodic, except for the factorial model
            in time, where it is white for listed sources and otherwise colored.
        restarts: how many starts to try at once. The best is continued. The default model has one
            start, and draws nothing at random.
        max_iterations: the most E-steps, apart from those that try a move.
        tolerance: stop when an iteration gains less than this many nats a sample and channel.
        max_samples: a longer recording is fitted on this many samples, from all over it. By
            default the default model takes up to about 18 minutes, and the others 16,384 samples.
        switching: whether to look for sources that come and go: eyes, muscle, heart and
            transients. "auto" does so for `sources="auto"`, but not in intracranial data. It also
            lets the rhythms of "dfa" and "ndfa" come and go.
        line_freq: the frequency of the hum in Hz, such as 16.7 near a railway. By default it is
            50 Hz, 60 Hz or the file's own, whichever the data show.
        strength: above 1 more is taken for an artefact, and more of the brain is lost with it.
            From 0.5 to 2 is a useful range.
        progress: called with a line of text now and then; `print` will do.

    Returns:
        The retained sources with their patterns and kinds, and the means to remove them.

    Raises:
        ValueError: if an option is out of range, or the data lack a rate or usable channels.
        FloatingPointError: if the fit's objective is not finite.
        MemoryError: if the fit would not fit in memory.

    Examples:
        >>> import jaxssm
        >>> from jaxssm import simulate
        >>> eeg = simulate.eeg(seconds=20, channels=4)
        >>> found = jaxssm.decompose(eeg.data, eeg.sfreq)
        >>> round(found.frequencies[found.kinds.index("mains")])
        50

    References:
        Chiappa and Barber (2007), "Bayesian factorial linear Gaussian state-space models for
        biosignal decomposition", Signal Processing Letters.

        Särelä, Valpola, Vigário and Oja (2001), "Dynamical factor analysis of rhythmic
        magnetoencephalographic activity".
    """
    options = Options.of({k: v for k, v in locals().items() if k not in ("data", "sfreq")})
    return complete(prepare(data, sfreq, options))


def clean(
    data: DataOrPath,
    sfreq: float | None = None,
    remove: Selection = "artefacts",
    *,
    repair_bads: bool = False,
    **options: Any,
) -> Data:
    """A copy of `data` without some kinds of source: `decompose`, and then `apply`.

    Artefacts need no exact rhythms. So if only they are removed, the fit stops sooner, and takes
    about 5 minutes from all over a longer recording. The whole of it is cleaned.

    Args:
        data: as for `decompose`. The result has the same type, and is a Raw for a path.
        sfreq: the sampling rate in Hz, if the data do not give it.
        remove: kinds of source. "artefacts" (or "artifacts") stands for mains, eye, muscle, heart,
            transient and electrode.
        repair_bads: whether "electrode" also estimates the EEG channels that are marked bad.
        **options: the others of `decompose`.

    Returns:
        The cleaned data. The input is not changed.

    Raises:
        ValueError: if `remove` names an unknown kind, and as `decompose` does.

    Examples:
        >>> import jaxssm
        >>> from jaxssm import simulate
        >>> eeg = simulate.eeg(seconds=20, channels=4)
        >>> jaxssm.clean(eeg.data, eeg.sfreq, remove="mains").shape
        (4, 5000)
    """
    remove = check_kinds(remove)
    data, sfreq = as_data(data, sfreq)
    found = fit_to_clean(data, sfreq, remove, **options)
    return found.apply(data, remove, repair_bads=repair_bads)


def fit_to_clean(
    data: Data, sfreq: float, remove: Sequence[str | int], courses: bool = False, **options: Any
) -> Decomposition:
    """`decompose`, on excerpts if the data are long. `courses` makes the result fit to be shown."""
    chosen = Options.of(options)
    span = span_of(data, sfreq, chosen.start, chosen.stop)
    if (pieces := excerpts(data, sfreq, span)) is not None:
        data, chosen = pieces, dataclasses.replace(chosen, start=None, stop=None)
    quick = all(entry in (*GROUPS, *GROUPS["artefacts"]) for entry in remove)
    return complete(prepare(data, sfreq, chosen, quick), courses=courses)
