"""`decompose_many`."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import mne
import numpy as np

from jaxssm.factorial import SourceLike
from jaxssm.numerics import warn
from jaxssm.workflows.cohort._batches import Batches, Job, budget_of
from jaxssm.workflows.cohort._group import as_member, with_shared_rhythms
from jaxssm.workflows.cohort._outcome import Failure
from jaxssm.workflows.decomposition import (
    DataOrPath,
    Decomposition,
    Options,
    Prepared,
    complete,
    prepare,
)


def decompose_many(
    recordings: Iterable[DataOrPath],
    sfreq: float | Sequence[float | None] | None = None,
    sources: Literal["auto"] | Iterable[SourceLike] = "auto",
    seed: int = 0,
    *,
    shared: bool = False,
    memory: float | None = None,
    batch_size: int | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> list[Decomposition | Failure]:
    """`decompose` each recording, on all of this host's devices. They may differ in any way.

    A recording that cannot be decomposed gives a warning and a `Failure`, and spoils no other.

    Args:
        recordings: paths, Raw, Epochs or arrays. A file is read only when its turn comes.
        sfreq: one rate, or one for each recording.
        sources: as for `decompose`.
        seed: likewise. Each recording gets the same one.
        shared: whether to find the rhythms that the recordings have in common, and put them first,
            so that row k is the same rhythm in each. Each keeps its own frequency and pattern. One
            that a recording lacks has the group's, and a `reliability` of 0. It takes the default
            model and sources, and reads each file twice.
        memory: the gigabytes for the recordings under way; by default, all that the process may
            have. JAX itself and the finished results come on top.
        batch_size: how many fits an accelerator runs at once, under `vmap`, if memory allows; by
            default 64. A CPU runs one at a time, and so do listed sources and DFA.
        progress: called with a line of text now and then.
        options: the other options of `decompose`.

    Returns:
        A `Decomposition` or a `Failure` for each recording, in their order.

    Raises:
        ValueError: if `recordings` is a single one, if `sfreq` lists another number of rates, or
            if `shared` comes with another model or listed sources.
    """
    single = str | os.PathLike | mne.io.BaseRaw | mne.BaseEpochs
    if isinstance(recordings, single) or getattr(recordings, "ndim", 3) < 3:
        raise ValueError(
            "recordings must be a list. For one recording call decompose, and for a folder pass "
            'sorted(Path(folder).glob("*.edf")).'
        )
    listed = list(recordings)
    rates: list[Any] = list(sfreq) if np.ndim(sfreq) else [sfreq] * len(listed)  # type: ignore[arg-type]
    if len(rates) != len(listed):
        raise ValueError(f"sfreq has {len(rates)} rates for {len(listed)} recordings. Match them.")
    names = [
        os.fspath(data) if isinstance(data, str | os.PathLike) else f"Recording {n}"
        for n, data in enumerate(listed)
    ]
    progress = progress or (lambda text: None)
    chosen = Options.of(options | {"sources": sources, "seed": seed})
    if shared and not chosen.main:
        raise ValueError("shared=True takes the default model and sources. Leave those two out.")

    def begin(n: int, budget: float) -> Prepared:
        own = dataclasses.replace(chosen, progress=lambda text: progress(f"{names[n]}: {text}"))
        return prepare(listed[n], rates[n], own, budget=budget)

    end: Callable = as_member if shared else complete
    jobs = [Job(index=n, begin=functools.partial(begin, n), end=end) for n in range(len(listed))]
    results, ended = {}, Batches(len(jobs), memory, batch_size).run(jobs)
    if shared:
        ended = with_shared_rhythms(sorted(ended, key=lambda job: job.index), budget_of(memory))
    for job in ended:
        results[job.index] = job.result
        reasons = [job.result.reason] if isinstance(job.result, Failure) else []
        for message in job.warnings + reasons:
            warn(f"{names[job.index]}: {message}")
        progress(f"{len(results)} of {len(listed)} recordings done")
    return [results[n] for n in range(len(listed))]
