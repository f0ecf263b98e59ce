"""Oscillators over an aperiodic background as a family."""

import dataclasses

import numpy as np

from jaxssm.factorial import Source
from jaxssm.numerics import Status, warn
from jaxssm.workflows.decomposition._options import Options
from jaxssm.workflows.decomposition._requests import Resumable
from jaxssm.workflows.decomposition._threads import one_thread
from jaxssm.workflows.decomposition.families._family import Family, SteadyFit, Task
from jaxssm.workflows.decomposition.families._separator import Separator
from jaxssm.workflows.decomposition.families.aperiodic._births import Grown, grow
from jaxssm.workflows.decomposition.families.aperiodic._separator import SpectralSeparator
from jaxssm.workflows.decomposition.families.aperiodic._sources import (
    spectral_separator,
    spectral_sources,
)
from jaxssm.workflows.decomposition.prepare import Frame, Windows, cross_spectra, plan_windows


@dataclasses.dataclass(frozen=True)
class Aperiodic:
    otherwise: (
        Family  # for data too short for spectra, and for options that ask for a model of time
    )

    def check(self, options: Options, listed: tuple[Source, ...]) -> None:
        self.otherwise.check(options, listed)

    def extra_states(self, sources: int) -> int:
        return self.otherwise.extra_states(sources)

    def fit(self, task: Task) -> Resumable[SteadyFit]:
        options = task.options
        wanted = options.automatic and options.background == options.noise == "auto"
        if wanted and (
            windows := plan_windows(task.recording, task.screening, options.max_samples)
        ):
            return _fit(task, windows)
        return (yield from self.otherwise.fit(task))

    def separator(self, background: str) -> type[Separator]:
        return (
            SpectralSeparator if background == "aperiodic" else self.otherwise.separator(background)
        )

    def description(self, background: str) -> str:
        if background != "aperiodic":
            return self.otherwise.description(background)
        return "Oscillators and sources that come and go, over an aperiodic background"


@one_thread
def fit_spectra(task: Task, windows: Windows, limits: Options) -> tuple[Grown, Frame]:
    task.options.report(f"Fitting the spectra of {len(task.recording.names)} channels")
    spectra, frame = cross_spectra(task.recording, task.screening, windows)
    grown = grow(spectra, limits.max_iterations, limits.tolerance, task.options.report)
    if not np.isfinite(grown.trace).all():
        raise FloatingPointError(
            "The likelihood is not finite. Check the data for extreme values, and for channels "
            "without noise."
        )
    return grown, frame


@one_thread
def _fit(task: Task, windows: Windows) -> SteadyFit:
    grown, frame = fit_spectra(task, windows, task.options)
    if grown.status != Status.CONVERGED:
        warn(grown.status.message)
    task.options.report("Separating the sources")
    separator = spectral_separator(grown.model, frame)
    rows, combination, proposed = spectral_sources(grown, separator, task)
    return SteadyFit(
        rows=rows,
        separator=separator,
        combination=combination,
        proposed=proposed,
        elbo=np.array(grown.trace) - 2 * grown.model.spectra.counts.sum() * frame.log_volume,
        changes=[change for change in grown.changes if 0 < change < len(grown.trace)],
        status=grown.status,
        used=windows.used,
        background="aperiodic",
        noise="full",
    )
