"""The factorial state-space classifier."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxssm import factorial, lgssm
from jaxssm.classify._estimator import EpochArray
from jaxssm.classify.estimators._classifier import Evidence, Targets
from jaxssm.classify.estimators._signals import Population, SignalClassifier
from jaxssm.classify.features import Leveller
from jaxssm.numerics import Fit

_MOST_SOURCES = 8


class StateSpaceClassifier(SignalClassifier):
    """One factorial state-space model for each class, and Bayes' rule between them.

    X is (epochs, channels, times). Unlike ICA, it has sensor noise and any number of sources.
    A model of all epochs is fitted first, and each class starts from it. The arguments not listed
    here are those of `GenerativeICA`.

    Args:
        sources: "auto" for a rhythm for each channel, up to eight, spread over the spectrum; a
            number of such rhythms; or one entry for each source, as in `jaxssm.decompose`.
        sfreq: the sampling rate, if sources have frequencies; MNE Epochs bring their own.
        shrinkage: from 0 to under 1; the weight of the pooled data in each class's model.
        plain: no shrinkage, levelling or calibration.

    Attributes:
        patterns_: (classes, sources, channels): what one unit of each source adds to the channels.
        classes_, status_, n_iter_: the labels, why the fit stopped, and after how many iterations.

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, chapter 6.
    """

    _leveller_: tuple

    def __init__(
        self,
        sources: str | int | Sequence[factorial.SourceLike] = "auto",
        sfreq: float | None = None,
        *,
        shrinkage: float = 0.5,
        compression: float = 0.5,
        calibrate: bool = True,
        plain: bool = False,
        max_iter: int = 500,
        tol: float = 1e-4,
        bands: int = 2,
        population: Population | None = None,
    ) -> None:
        self.sources, self.sfreq, self.shrinkage = sources, sfreq, shrinkage
        self.compression, self.calibrate, self.plain = compression, calibrate, plain
        self.max_iter, self.tol, self.bands = max_iter, tol, bands
        self.population = population

    def _fit_model(self, X: EpochArray, targets: Targets) -> Evidence | None:
        self._check_options(max_iter=1, tol=0.0)
        self._check_shares("shrinkage", "compression")
        leveller = Leveller.fit(X, None if self.plain else self.compression)
        white, loudness = leveller.apply(X)
        start = factorial.initialize(white, *self._sources_and_rate(white))
        pooled = self._train(start, white)
        fits = self._fit_classes(pooled.params, white, targets, np.ones(len(X), bool))
        self._record([pooled, *fits])
        self._leveller_, self._models_ = tuple(leveller), _matrices(fits)
        self.patterns_ = np.stack([fit.params.mixing for fit in fits]).mT @ leveller.coloring.T
        if self.plain or not self.calibrate:
            return None
        scores = np.empty((len(X), len(self.classes_)))
        for fold in targets.held_out():
            models = _matrices(self._fit_classes(pooled.params, white, targets, ~fold))
            scores[fold] = np.asarray(_log_likelihoods(models, white))[fold]
        return Evidence(scores, loudness)

    def _sources_and_rate(self, white: np.ndarray) -> tuple[Sequence[factorial.Source], float]:
        rate, sources = self._rate(self.sfreq), self.sources
        if isinstance(sources, str):
            if sources != "auto":
                raise ValueError(f"sources must be 'auto', a number or a list, got {sources!r}.")
            sources = min(white.shape[2], _MOST_SOURCES)
        if isinstance(sources, int | np.integer):
            if sources < 1:
                raise ValueError(f"sources must be 1 or more, got {sources}.")
            return _rhythms(white, int(sources)), 1.0
        if rate is None and any(getattr(source, "frequencies", True) for source in sources):
            raise ValueError("Sources with frequencies need a rate. Pass sfreq=, or give Epochs.")
        return factorial.as_sources(sources, rate or 1.0), rate or 1.0

    def _train(self, start: factorial.FLGSSM, y: np.ndarray) -> Fit[factorial.FLGSSM]:
        return factorial.fit(start, y, max_iterations=self.max_iter, tolerance=self.tol)

    def _fit_classes(
        self,
        pooled: factorial.FLGSSM,
        white: Float[np.ndarray, "epochs times components"],
        targets: Targets,
        include: Bool[np.ndarray, " epochs"],
    ) -> list[Fit[factorial.FLGSSM]]:
        members = np.eye(len(self.classes_))[targets.labels].T * include
        shares = members / members.sum(axis=1, keepdims=True)
        shrinkage = 0.0 if self.plain else self.shrinkage
        weights = len(white) * ((1 - shrinkage) * shares + shrinkage * shares.mean(axis=0))
        # A zero-mean Gaussian sees only the epochs' scatter, so scaling one is weighting it. Every
        # class and fold then has the same shape, and shares one compilation.
        return [self._train(pooled, white * np.sqrt(row)[:, None, None]) for row in weights]

    def _model_evidence(self, X: EpochArray) -> Evidence:
        white, loudness = Leveller(*self._leveller_).apply(X)
        return Evidence(np.asarray(_log_likelihoods(self._models_, white)), loudness)

    def _state(self) -> dict[str, Any]:
        state = super()._state()
        if not isinstance(self.sources, str | int | np.integer):
            state["options"]["sources"] = [
                dataclasses.asdict(source) if isinstance(source, factorial.Source) else source
                for source in self.sources
            ]
        return state

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        estimator = super()._from_state(state)
        if isinstance(sources := estimator.sources, list):
            estimator.sources = [
                factorial.Source(**s) if isinstance(s, dict) else s for s in sources
            ]
        return estimator


def _rhythms(white: np.ndarray, count: int) -> list[factorial.Source]:
    """Free rotations that start with equal shares of the power, in cycles per sample."""
    length = max(white.shape[1], 16)
    frequencies = np.fft.rfftfreq(length)[1:-1]
    power = np.mean(np.abs(np.fft.rfft(white, length, axis=1)) ** 2, axis=(0, 2))[1:-1]
    quantiles = np.arange(1, 2 * count + 1, 2) / (2 * count)
    shares = power.cumsum() / power.sum()
    low, *centers, high = np.interp([0.1, *quantiles, 0.9], shares, frequencies)
    bandwidth = max((high - low) / count, 2 / length)
    return [factorial.Source([center], bandwidth=bandwidth) for center in centers]


def _matrices(fits: list[Fit[factorial.FLGSSM]]) -> dict[str, np.ndarray]:
    """The classes' chains at their posterior means, stacked."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(_chain(fit.params) for fit in fits))


@jax.jit
def _chain(model: factorial.FLGSSM) -> dict[str, Array]:
    return {name: x for name, x in vars(model.to_lgssm()).items() if eqx.is_array(x)}


@jax.jit
def _log_likelihoods(
    models: dict[str, Array], y: Float[Array, "epochs times components"]
) -> Float[Array, "epochs classes"]:
    def under(matrices: dict[str, Any]) -> Array:
        return jax.vmap(lambda epoch: lgssm.log_likelihood(lgssm.LGSSM(**matrices), epoch))(y)

    return jax.lax.map(under, models).T
