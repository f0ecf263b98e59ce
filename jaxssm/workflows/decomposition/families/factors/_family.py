"""Dynamical factor analysis as a family."""

import dataclasses

import numpy as np
import scipy.linalg

from jaxssm import dfa
from jaxssm.factorial import Source
from jaxssm.workflows.decomposition._options import Options
from jaxssm.workflows.decomposition._requests import Resumable
from jaxssm.workflows.decomposition._rows import Rows
from jaxssm.workflows.decomposition.families._family import SteadyFit, Task
from jaxssm.workflows.decomposition.families._separator import Separator
from jaxssm.workflows.decomposition.families._series import Series
from jaxssm.workflows.decomposition.families.aperiodic import (
    fit_spectra,
    kinds_of,
    spectral_separator,
)
from jaxssm.workflows.decomposition.families.factors._fit import FactorFit, Networks, fit_factors
from jaxssm.workflows.decomposition.families.factors._pairs import (
    as_pairs,
    left_to_background,
    pairs_for,
)
from jaxssm.workflows.decomposition.families.factors._separator import FactorSeparator
from jaxssm.workflows.decomposition.families.factors._sources import (
    factor_sources,
    retained_factors,
)
from jaxssm.workflows.decomposition.families.factors._whitened import (
    WhitenedFactorSeparator,
    Whitener,
)
from jaxssm.workflows.decomposition.prepare import Pieces, Windows, cut_pieces, plan_windows, trend


@dataclasses.dataclass(frozen=True)
class Factors:
    summary: str
    networks: Networks

    def check(self, options: Options, listed: tuple[Source, ...]) -> None:
        refused = {
            "a known mixing=": options.mixing is not None,
            "noise='full'": options.noise == "full",
            "a source with order= and no frequencies": any(source.order for source in listed),
        } | {f"dynamics={source.dynamics!r}": source.dynamics != "free" for source in listed}
        if asked := [name for name, given in refused.items() if given]:
            raise ValueError(
                f"The model {options.model!r} cannot take {asked[0]}. Leave it out, or use 'vb'."
            )

    def extra_states(self, sources: int) -> int:
        hidden, mixing_hidden, joint = self.networks
        return 2 * (hidden * (1 if joint else sources) + mixing_hidden)

    def fit(self, task: Task) -> Resumable[SteadyFit]:
        if task.options.background == "auto" and (
            windows := plan_windows(task.recording, task.screening, task.options.max_samples)
        ):
            return self._over_spectra(task, windows)
        return self._over_white_noise(task)

    def separator(self, background: str) -> type[Separator]:
        return WhitenedFactorSeparator if background == "aperiodic" else FactorSeparator

    def description(self, background: str) -> str:
        return self.summary

    def _over_spectra(self, task: Task, windows: Windows) -> Resumable[SteadyFit]:
        grown, frame = fit_spectra(task, windows, Options())
        model, pairs = grown.model, task.listed
        if not pairs:
            yield task.memory_for(pairs := pairs_for(model))
        linear = spectral_separator(model, frame)
        lifts = np.stack(np.broadcast_arrays(model.spectra.frequencies, model.spectra.lifts))
        whitener = Whitener(linear, left_to_background(model, pairs), lifts)
        pieces = cut_pieces(task.recording, task.screening, task.options.series_samples)
        present, steps = np.ones(len(frame.scale), bool), pieces.samples.shape[1]
        scaled = pieces.samples / frame.scale
        white = np.stack([whitener(y - trend(y, linear.horizon), present, steps) for y in scaled])

        fit = fit_factors([white], pairs, self.networks, task)
        retained = retained_factors(fit.model, self.networks.joint)
        separator = WhitenedFactorSeparator(
            scale=frame.scale,
            mixing=whitener.patterns(retained.patterns, retained.courses),
            noise_cov=linear.noise_cov,
            projection=retained.projection,
            drifts=np.zeros(0, bool),
            horizon=linear.horizon,
            networks=dfa.to_arrays(fit.model),
            whitener=whitener,
            white=retained.patterns,
        )
        hum = sorted(set(kinds_of(model)[1].tolist()) - {0})
        volume = np.linalg.slogdet(model.unmixing)[1] - frame.log_volume
        volume += np.log(whitener.gains(steps)).mean(axis=1).sum()
        found = factor_sources(separator, retained, task, hum)
        return _result(*found, fit, pairs, white[..., 0].size * volume, pieces, "aperiodic")

    def _over_white_noise(self, task: Task) -> Resumable[SteadyFit]:
        series, pairs = Series.of(task, rotate=True), task.listed
        if not pairs:
            yield task.memory_for(pairs := as_pairs(series.proposed, task.recording.sfreq))
        # The noise is each channel's own, so redundant channels are dropped, not rotated away.
        scale, basis = series.frame
        rows = np.sort(scipy.linalg.qr(basis.T, pivoting=True, mode="r")[1][: basis.shape[1]])

        fit = fit_factors([y @ basis[rows].T for y in series.versions], pairs, self.networks, task)
        retained = retained_factors(fit.model, self.networks.joint)
        # A channel that the model does not see gets endless noise, and so no say.
        variance = np.full(len(scale), np.max(fit.model.noise_variance) / np.finfo(float).eps)
        variance[rows] = fit.model.noise_variance
        separator = FactorSeparator(
            scale=scale,
            mixing=basis @ np.linalg.solve(basis[rows], retained.patterns),
            noise_cov=np.diag(variance),
            projection=retained.projection,
            drifts=np.zeros(0, bool),
            horizon=series.pieces.samples.shape[1],
            networks=dfa.to_arrays(fit.model),
            rows=rows,
            taps=series.filters[fit.version],
        )
        volume = series.samples * (np.linalg.slogdet(basis[rows])[1] - series.frame.log_volume)
        found = factor_sources(separator, retained, task, series.hum)
        return _result(*found, fit, pairs, volume, series.pieces, series.background(fit.version))


def _result(
    rows: Rows,
    separator: Separator,
    fit: FactorFit,
    pairs: tuple[Source, ...],
    log_volume: float,
    pieces: Pieces,
    background: str,
) -> SteadyFit:
    return SteadyFit(
        rows=rows,
        separator=separator,
        proposed=tuple(source for source in pairs for _ in range(2)),
        elbo=fit.trace + log_volume,
        status=fit.status,
        used=pieces.used,
        background=background,
        noise="diagonal",
    )
