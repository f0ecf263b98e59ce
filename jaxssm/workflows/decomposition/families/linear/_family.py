"""The factorial model as a family."""

import dataclasses
from typing import Literal

import numpy as np

from jaxssm.factorial import Source
from jaxssm.workflows.decomposition._options import Options
from jaxssm.workflows.decomposition._requests import Resumable
from jaxssm.workflows.decomposition.families._family import SteadyFit, Task
from jaxssm.workflows.decomposition.families._separator import Separator
from jaxssm.workflows.decomposition.families._series import Series
from jaxssm.workflows.decomposition.families.linear._search import fit_best
from jaxssm.workflows.decomposition.families.linear._separator import LinearSeparator
from jaxssm.workflows.decomposition.families.linear._sources import retained_sources


@dataclasses.dataclass(frozen=True)
class Linear:
    inference: Literal["vb", "map", "ml"]
    method: str

    def check(self, options: Options, listed: tuple[Source, ...]) -> None:
        pass

    def extra_states(self, sources: int) -> int:
        return 0

    def fit(self, task: Task) -> Resumable[SteadyFit]:
        options, recording, listed = task.options, task.recording, task.listed
        if options.noise == "auto":
            peaked = all(source.frequencies for source in listed)
            options = dataclasses.replace(options, noise="full" if peaked else "diagonal")
        series = Series.of(task, rotate=options.noise == "full")
        if options.automatic:
            yield task.memory_for(listed := tuple(series.proposed))

        options.report(f"Fitting {len(listed)} sources to {len(recording.names)} channels")
        frame = series.frame
        known = (
            None if task.mixing is None else frame.basis.T @ (task.mixing / frame.scale[:, None])
        )
        version, outcome = yield from fit_best(
            series.versions, listed, recording.sfreq, known, self.inference, options
        )
        options.report("Separating the sources")
        rows, separator = retained_sources(outcome, series, series.filters[version], task, known)
        return SteadyFit(
            rows=rows,
            separator=separator,
            proposed=listed,
            elbo=np.array(outcome.trace) - series.samples * frame.log_volume,
            changes=outcome.changes,
            status=outcome.status,
            used=series.pieces.used,
            background=series.background(version),
            noise=options.noise,
        )

    def separator(self, background: str) -> type[Separator]:
        return LinearSeparator

    def description(self, background: str) -> str:
        return f"A factorial state-space model, fitted by {self.method}"
