"""The input–output HMM classifier."""

import functools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxssm import iohmm
from jaxssm.classify._estimator import EpochArray
from jaxssm.classify.estimators._classifier import Classifier, Evidence, Targets
from jaxssm.classify.features import Scaler

_DECAY = 0.16


class IOHMMClassifier(Classifier):
    """An input–output HMM, whose networks turn each frame into moves and class probabilities.

    X is (epochs, features, frames), such as `SlidingSpectra` gives, in the order of recording.
    It is cut into `n_folds` stretches. Each stretch stops the training of one model on the rest,
    and the models' scores are averaged.

    Args:
        objective: "apposite", "continual" or "endpoint"; see `jaxssm.iohmm.class_scores`.
        n_states: the number of hidden states. With 1 this is the static MLP.
        n_hidden: the tanh units in each network.
        shrinkage: the weight decay, in units that grow as the noise in the gradient does.
        n_folds: the number of stretches, and so of models.
        calibrate: fit the probabilities on the held-out stretches.
        plain: one model, stopped on the last stretch, with no weight decay or calibration, as in
            Chiappa (2006).
        learning_rate: Adam's step.
        max_iter: training stops at this limit.
        patience: or when the held-out likelihood has not risen for this many iterations.
        seed: for the first weights.

    Attributes:
        classes_, status_, n_iter_: the labels, why the fit stopped, and after how many iterations.

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, chapter 3.
    """

    _AXES = "epochs", "features", "frames"

    def __init__(
        self,
        objective: str = "apposite",
        n_states: int = 3,
        n_hidden: int = 16,
        *,
        shrinkage: float = 1.0,
        n_folds: int = 5,
        calibrate: bool = True,
        plain: bool = False,
        learning_rate: float = 0.005,
        max_iter: int = 2000,
        patience: int = 50,
        seed: int = 0,
    ) -> None:
        self.objective, self.n_states, self.n_hidden = objective, n_states, n_hidden
        self.shrinkage, self.n_folds, self.calibrate = shrinkage, n_folds, calibrate
        self.plain, self.learning_rate, self.max_iter = plain, learning_rate, max_iter
        self.patience, self.seed = patience, seed

    def _fold_count(self) -> int:
        self._check_options(n_folds=2)
        return self.n_folds

    def _fit(self, X: EpochArray, targets: Targets) -> Evidence | None:
        self._check_options(n_states=1, n_hidden=1, shrinkage=0.0, learning_rate=0.0)
        self._check_options(max_iter=1, patience=1, seed=0)
        scaler = Scaler.fit(X)
        frames, labels = jax.device_put(scaler.apply(X)), targets.labels
        self._scaler_ = tuple(scaler)
        self._sizes_ = frames.shape[2], len(self.classes_), self.n_states, self.n_hidden
        self._objective_ = self.objective
        calibrating = self.calibrate and not self.plain
        # The calibration brings the classes' frequencies back in.
        weights = len(X) / len(self.classes_) / np.bincount(labels)[labels] if calibrating else None
        folds = targets.held_out()[-1:] if self.plain else targets.held_out()
        labelled = 1 if self.objective == "endpoint" else frames.shape[1]
        noise = labelled * (len(X) * frames.shape[2]) ** 0.5
        fits = [
            iohmm.fit(
                _start(self._sizes_, self.seed, number),
                frames,
                labels,
                self.objective,
                validation=fold,
                weights=weights,
                weight_decay=0.0 if self.plain else _DECAY * self.shrinkage * noise,
                learning_rate=float(self.learning_rate),
                max_iterations=self.max_iter,
                patience=self.patience,
            )
            for number, fold in enumerate(folds)
        ]
        self._record(fits)
        self._networks_ = [jax.device_get(jax.tree.leaves(fit.params)) for fit in fits]
        if not calibrating:
            return None
        return Evidence.of(self._each_score(frames)[np.argmax(folds, axis=0), np.arange(len(X))])

    def _each_score(self, frames: Array | np.ndarray) -> Float[np.ndarray, "models epochs classes"]:
        structure = jax.tree.structure(_start.eval_shape(self._sizes_, 0, 0))
        models = (jax.tree.unflatten(structure, leaves) for leaves in self._networks_)
        return np.stack([_scores(model, frames, self._objective_) for model in models])

    def _evidence(self, X: EpochArray) -> Evidence:
        return Evidence.of(self._each_score(Scaler(*self._scaler_).apply(X)).mean(axis=0))


@functools.partial(jax.jit, static_argnames="sizes")
def _start(sizes: tuple[int, int, int, int], seed: int, number: int) -> iohmm.IOHMM:
    return iohmm.IOHMM(*sizes, key=jax.random.fold_in(jax.random.key(seed), number))


@eqx.filter_jit
def _scores(model: iohmm.IOHMM, frames: Array | np.ndarray, objective: str) -> Array:
    return jax.vmap(lambda x: iohmm.class_scores(model, x, objective))(frames)
