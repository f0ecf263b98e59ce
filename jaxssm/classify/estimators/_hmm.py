"""The hidden Markov classifier."""

from typing import Literal

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxssm import hmm
from jaxssm.classify._estimator import EpochArray
from jaxssm.classify.estimators._classifier import Classifier, Evidence, Targets
from jaxssm.classify.features import Scaler
from jaxssm.numerics import Fit

_RAREST = 1e-12  # A move that training never saw makes an epoch unlikely, not impossible.


class HMMClassifier(Classifier):
    """One HMM with Gaussian-mixture emissions for each class, and Bayes' rule between them.

    X is (epochs, features, frames), such as `SlidingSpectra` gives.

    Args:
        n_states: the number of hidden states. With 1 this is the static Gaussian mixture.
        n_mixtures: the number of Gaussians in each state.
        covariance: "diagonal" or "full".
        shrinkage: the weight of the pooled data in each Gaussian, as a share of the frames that an
            average one gets.
        calibrate: fit the probabilities by inner cross-validation.
        plain: plain maximum likelihood with equal priors, as in Chiappa (2006). It overrides the
            two options above.
        max_iter: EM stops at this limit.
        tol: or on a gain below this many nats per frame.
        seed: for the k-means start.

    Attributes:
        initial_, transition_, weights_: each class's probabilities of the first state, of each
            move, and of each state's Gaussians.
        classes_, status_, n_iter_: the labels, why the fit stopped, and after how many iterations.

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, section 3.5.
    """

    _AXES = "epochs", "features", "frames"

    def __init__(
        self,
        n_states: int = 3,
        n_mixtures: int = 1,
        covariance: Literal["diagonal", "full"] = "diagonal",
        *,
        shrinkage: float = 1.0,
        calibrate: bool = True,
        plain: bool = False,
        max_iter: int = 300,
        tol: float = 1e-4,
        seed: int = 0,
    ) -> None:
        self.n_states, self.n_mixtures, self.covariance = n_states, n_mixtures, covariance
        self.shrinkage, self.calibrate, self.plain = shrinkage, calibrate, plain
        self.max_iter, self.tol, self.seed = max_iter, tol, seed

    def _fit(self, X: EpochArray, targets: Targets) -> Evidence | None:
        self._check_options(n_states=1, n_mixtures=1, shrinkage=0.0, max_iter=1, tol=0.0, seed=0)
        scaler = Scaler.fit(X)
        frames = scaler.apply(X)
        fits = self._fit_classes(frames, targets.labels)
        self._record(fits)
        self._scaler_ = tuple(scaler)
        self.initial_, self.transition_, self.weights_, *gaussians = jax.tree.leaves(_stack(fits))
        self._gaussians_ = gaussians
        if self.plain or not self.calibrate:
            return None
        scores = np.empty((len(X), len(self.classes_)))
        for fold in targets.held_out():
            models = _stack(self._fit_classes(frames, np.where(fold, -1, targets.labels)))
            scores[fold] = np.asarray(_log_likelihoods(models, frames))[fold]
        return Evidence.of(scores)

    def _fit_classes(self, frames: np.ndarray, labels: np.ndarray) -> list[Fit]:
        """Masks choose each class, so that all classes and folds share one compilation."""
        pooled = frames.mean(axis=(0, 1)), frames.var(axis=(0, 1))
        key, y = jax.random.key(self.seed), jax.device_put(frames)
        share = 0.0 if self.plain else self.shrinkage / (self.n_states * self.n_mixtures)
        fits = []
        for label in range(len(self.classes_)):
            mask = np.broadcast_to((labels == label)[:, None], frames.shape[:2])
            start = hmm.initialize(key, y, self.n_states, self.n_mixtures, self.covariance, mask)
            limits: dict = {"max_iterations": self.max_iter, "tolerance": self.tol}
            shrinkage = float(share * mask.sum())
            fit = hmm.fit(start, y, mask, shrinkage=shrinkage, prior=pooled, **limits)
            fits.append(fit)
        return fits

    def _evidence(self, X: EpochArray) -> Evidence:
        parts = [self.initial_, self.transition_, self.weights_, *self._gaussians_]
        models = hmm.GaussianMixtureHMM(*jax.device_put(parts))
        return Evidence.of(_log_likelihoods(models, Scaler(*self._scaler_).apply(X)))


def _stack(fits: list[Fit]) -> hmm.GaussianMixtureHMM:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(fit.params for fit in fits))


@jax.jit
def _log_likelihoods(
    models: hmm.GaussianMixtureHMM, frames: Float[Array, "epochs frames features"]
) -> Float[Array, "epochs classes"]:
    def one(model: hmm.GaussianMixtureHMM, y: Array) -> Array:
        initial, transition = model.initial + _RAREST, model.transition + _RAREST
        return hmm.log_likelihood(initial, transition, model.log_emissions(y))

    return jax.vmap(jax.vmap(one, (0, None)), (None, 0))(models, frames)
