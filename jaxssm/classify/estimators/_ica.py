"""The generative ICA classifier."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.special import log_softmax, logsumexp, softmax
from sklearn.utils.validation import check_is_fitted

from jaxssm import ica
from jaxssm.classify._estimator import EpochArray, EpochsLike
from jaxssm.classify.estimators._classifier import Evidence, Targets, labels_of
from jaxssm.classify.estimators._signals import Population, SignalClassifier
from jaxssm.classify.features import Leveller, thin
from jaxssm.classify.probabilities import Calibration, calibrate
from jaxssm.io import computing
from jaxssm.numerics import Fit

_SLIGHT_FLOOR, _HIGH_FLOOR = 0.01, 100.0
_CLEAR, _SURE = 3.0, 0.1  # held-out log loss: a gain in all, and a level for each epoch
_WORTH = 5  # The samples that an epoch counts for in choosing its regime; they are not independent.
_STEADIER = 2  # A class's own scales are remembered this much longer than what all share.


class GenerativeICA(SignalClassifier):
    """One ICA model of the band-passed signal for each class, and Bayes' rule between them.

    X is (epochs, channels, times). Channels may be rank-deficient, and in any units.

    Args:
        ar_order: the sources' autoregressive order; 0 is gICA, and more is gtICA.
        n_mixtures: how many models, or regimes, each class mixes.
        shared_mixing: whether all classes have the same sources, and differ only in their
            densities and dynamics.
        shrinkage: how far, in standard errors, a class must depart from the pooled model before
            the departure counts in full.
        compression: from 0 to under 1; how much of each source's change in loudness between epochs
            is levelled away, so that bursts and artefacts do not dominate. The default is 0.5,
            or 0 with shared mixing, which needs those changes to find its sources.
        finetune: if above 0, the class posterior is then raised by gradient ascent, and this is the
            relative change expected of each parameter. Try 0.01, with hundreds of epochs.
        calibrate: fit the probabilities by inner cross-validation.
        plain: plain maximum likelihood with equal priors, as in Chiappa (2006). It overrides the
            four options above.
        max_iter: each fit stops at this limit.
        tol: or on a gain below this many nats per sample.
        bands: beside the model, the classes' covariances are compared in this many bands, which
            divide the signal's own; 0 leaves the model alone. It needs `calibrate`.
        population: a `Population` of other subjects or days, as a prior for that comparison.
        floor: with `ar_order`, the variance of a white noise through which each source sees its
            past, as a share of its own. The higher it is, the less the dynamics count, and the
            nearer `ar_coefs_` are to zero. By default held-out epochs choose 0.01 or 100.

    Attributes:
        filters_: (classes, regimes, sources, channels). Sources come in the order of how much the
            classes differ in them, and each stems from the same pooled source in every class.
        patterns_: the same shape: what one unit of each source adds to the channels.
        scales_, exponents_: (classes, regimes, sources): the innovations' standard deviation, and
            their shape (2 is Gaussian, 1 Laplacian).
        ar_coefs_: (classes, regimes, sources, ar_order), nearest lag first.
        floor_: the `floor` that was used.
        weights_: (classes, regimes): the probability of each regime.
        classes_, status_, n_iter_: the labels, why the fit stopped, and after how many iterations.

    Examples:
        >>> import numpy as np
        >>> from jaxssm.classify import GenerativeICA
        >>> X, y = np.random.default_rng(0).laplace(size=(40, 3, 100)), np.arange(40) % 2
        >>> X[y == 1, 0] *= 2  # The classes differ in the power of one channel.
        >>> print(GenerativeICA().fit(X[:30], y[:30]).score(X[30:], y[30:]) > 0.8)
        True

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, chapters 4 and 5.
    """

    _leveller_: tuple
    floor_: float = 0.0
    _worth_: float | None = None
    scales_: np.ndarray
    ar_coefs_: np.ndarray
    weights_: np.ndarray

    def __init__(
        self,
        ar_order: int = 0,
        n_mixtures: int = 1,
        shared_mixing: bool = False,
        *,
        shrinkage: float = 1.0,
        compression: float | None = None,
        finetune: float = 0.0,
        calibrate: bool = True,
        plain: bool = False,
        max_iter: int = 500,
        tol: float = 1e-4,
        bands: int = 2,
        population: Population | None = None,
        floor: float | None = None,
    ) -> None:
        self.ar_order, self.n_mixtures, self.shared_mixing = ar_order, n_mixtures, shared_mixing
        self.shrinkage, self.compression, self.finetune = shrinkage, compression, finetune
        self.calibrate, self.plain, self.max_iter = calibrate, plain, max_iter
        self.tol, self.bands, self.population, self.floor = tol, bands, population, floor

    def partial_fit(
        self,
        X: EpochsLike,
        y: ArrayLike | None = None,
        classes: ArrayLike | None = None,
        *,
        memory: float = 20,
    ) -> Self:
        """Recalibrate on a few more labelled epochs, even one. Before any fit, this is `fit`.

        What all classes share follows the new epochs' covariance, and each class's scales follow
        its own epochs. Shapes, dynamics and the calibration stay, and no epoch is kept.

        Args:
            X: as for `fit`.
            y: likewise, with labels from `classes_`.
            classes: scikit-learn's list of all labels. The first epochs must hold each of them.
            memory: the epochs that the present model counts for.

        Returns:
            The classifier itself.

        Raises:
            ValueError: if a class is new, an epoch is flat, the labels do not match X, or `memory`
                is not positive.
        """
        labels = np.ravel(labels_of(X, y))
        known = self.classes_ if self.__sklearn_is_fitted__() else np.unique(labels)
        given = [*labels.tolist(), *([] if classes is None else np.ravel(classes).tolist())]
        if new := [label for label in given if label not in known.tolist()]:
            raise ValueError(f"The class {new[0]!r} was not in the first epochs. Call fit with it.")
        if not self.__sklearn_is_fitted__():
            return self.fit(X, labels)
        data = self._read(X)
        if len(labels) != len(data):
            raise ValueError(
                f"y must have one label for each of {len(data)} epochs, got {len(labels)}."
            )
        if not 0 < memory < np.inf:
            raise ValueError(f"memory must be a positive number of epochs, got {memory!r}.")
        if not np.ptp(data, axis=2).any(axis=1).all():
            raise ValueError("An epoch is flat over time, so it would only do harm. Leave it out.")
        members, share = labels[:, None] == known, len(data) / (len(data) + memory)
        weights = self.regime_proba(data) * members[..., None]
        leveller = Leveller(*self._leveller_).recentered(data, share)
        white, loudness = leveller.apply(data)
        # The calibration may read a class from its loudness. Older files lack the usual one.
        usual = members @ self._loudness_ if hasattr(self, "_loudness_") else loudness
        gain = np.exp(share * np.sum(usual - loudness) / len(data) / 2)
        sources, lags = self._unmixing_ @ white.mT[:, None, None], self.ar_coefs_.shape[-1]
        taps = np.insert(-self.ar_coefs_, 0, 1, axis=-1)[..., None, ::-1]
        innovations = np.vecdot(sliding_window_view(sources, lags + 1, axis=-1), taps)
        noise = self.floor_ * np.sum(self._unmixing_**2, -1) * np.sum(self.ar_coefs_**2, -1)
        powers = np.mean(innovations**2, axis=-1) + noise
        held = _STEADIER * memory * self.weights_[..., None]
        total = held * self.scales_**2 + np.einsum("ecr,ecrs->crs", weights, powers)
        self.scales_ = np.sqrt(total / (held + weights.sum(axis=0)[..., None]))
        whitening, coloring, compression = leveller
        self._place(Leveller(whitening * gain, coloring / gain, compression))
        self._update_contrasts(data, members, share, _STEADIER * memory)
        return self

    def sources(self, X: EpochsLike) -> Float[np.ndarray, "epochs classes regimes sources times"]:
        """The sources under each model, levelled as the model sees them.

        For sources that are linear in X, apply `filters_` to it.

        Args:
            X: as for `predict_log_proba`.

        Returns:
            Each epoch's sources, for each class and regime.
        """
        data = self._read(X)
        white, _ = Leveller(*self._leveller_).apply(data)
        return self._unmixing_ @ white.mT[:, None, None]

    def source_density(
        self, values: ArrayLike
    ) -> Float[np.ndarray, "classes regimes sources values"]:
        """Each source's fitted density; with `ar_order`, that of its innovations.

        Args:
            values: where to evaluate it, in the units of `sources`.

        Returns:
            The density at each value, for each class, regime and source.
        """
        check_is_fitted(self)
        grid = np.asarray(values, float).reshape(1, 1, 1, -1)
        with computing():
            logs = ica.log_density(grid, self.scales_[..., None], self.exponents_[..., None])
        return np.exp(logs)

    def regime_proba(self, X: EpochsLike) -> Float[np.ndarray, "epochs classes regimes"]:
        """Which regime made each epoch. Over a session, it shows changes of strategy.

        Args:
            X: as for `predict_log_proba`.

        Returns:
            The probability of each regime, given the epoch and the class.
        """
        data = self._read(X)
        white, _ = Leveller(*self._leveller_).apply(data)
        with computing():
            return softmax(ica.regime_log_likelihoods(self._mixture(), white), axis=2)

    def _fit_model(self, X: EpochArray, targets: Targets) -> Evidence | None:
        self._check_options(ar_order=0, n_mixtures=1, max_iter=1, tol=0.0)
        self._check_options(shrinkage=0.0, finetune=0.0)
        leveller = Leveller.fit(X, self._compression())
        white, loudness = leveller.apply(X)
        self._check_samples(white, targets)
        # Dynamics need every sample, and shared sources are told apart by rare, large ones.
        whole = self.plain or self.ar_order or self.shared_mixing
        y = jax.device_put(white if whole else thin(white))
        self._worth_ = _WORTH if self.calibrate and not self.plain else None
        tried = [self._try(y, loudness, targets, floor) for floor in self._floors()]
        if len(tried) > 1:
            rich, cautious = (_log_loss(one.held_out, targets.labels) for one in tried)
            tried = tried[rich > max(cautious - _CLEAR, _SURE * len(X)) :]
        self.floor_, pooled, fit, held_out = tried[0]
        self._record([pooled, fit])
        self._keep(jax.device_get(fit.params), leveller)
        by_class = [loudness[targets.labels == n] for n in range(len(self.classes_))]
        self._loudness_ = np.array([each.mean(axis=0) for each in by_class])
        return held_out

    def _floors(self) -> list[float]:
        if self.floor is not None:
            self._check_options(floor=0.0)
        if not self.ar_order or self.floor is not None:
            return [float(self.ar_order and self.floor)]  # type: ignore[arg-type]
        return [0.0] if self.plain or not self.calibrate else [_SLIGHT_FLOOR, _HIGH_FLOOR]

    def _try(self, y: Array, loudness: np.ndarray, targets: Targets, floor: float) -> "_Trial":
        limits: dict = {"max_iterations": self.max_iter, "tolerance": self.tol}
        pooled = ica.fit(y, self.ar_order, floor=floor or None, **limits)
        finetuning = self.finetune > 0 and not self.plain
        calibrating = self.calibrate and not self.plain
        held_out = targets.held_out() if calibrating or finetuning else []
        subsets = [np.ones(len(y), bool), *(~fold for fold in held_out)]
        fits = [self._fit_classes(pooled.params, y, targets, subset) for subset in subsets]

        def cross_validated() -> Evidence:
            mixtures, folds = [fit.params for fit in fits[1:]], np.argmax(held_out, axis=0)
            joint, steps = _held_out(mixtures, folds, y), y.shape[1] - self.ar_order
            log_weights = np.stack([mixture.log_weights for mixture in mixtures])[folds]
            return Evidence(_per_step(joint, log_weights, steps, self._worth_), loudness)

        if finetuning:
            finetune = functools.partial(
                ica.finetune,
                sharpness=float(calibrate(*cross_validated(), targets.labels).sharpness),
                freedom=float(self.finetune),
                shared_mixing=bool(self.shared_mixing),
                max_iterations=self.max_iter,
            )
            fits = [
                finetune(fit.params, y, targets.labels, include=subset)
                for fit, subset in zip(fits, subsets, strict=True)
            ]
        return _Trial(floor, pooled, fits[0], cross_validated() if calibrating else None)

    def _compression(self) -> float | None:
        if self.plain:
            return None
        if self.compression is None:
            return 0.0 if self.shared_mixing else 0.5
        self._check_shares("compression")
        return self.compression

    def _check_samples(self, white: np.ndarray, targets: Targets) -> None:
        _, times, sources = white.shape
        if times < self.ar_order + 2:
            raise ValueError(
                f"Epochs of {times} samples are too short for ar_order={self.ar_order}. "
                "Lengthen them, or lower it."
            )
        samples = np.bincount(targets.labels).min() * (times - self.ar_order - 1)
        if samples <= sources + self.ar_order:
            raise ValueError(
                f"The smallest class has {samples} free samples, too few to unmix {sources} "
                "sources. Give more or longer epochs, or fewer channels."
            )

    def _fit_classes(
        self, pooled: ica.ICA, y: Array, targets: Targets, include: Bool[np.ndarray, " epochs"]
    ) -> Fit[ica.Mixture]:
        return ica.fit_classes(
            pooled,
            y,
            targets.labels,
            len(self.classes_),
            regimes=self.n_mixtures,
            shared_mixing=bool(self.shared_mixing),
            shrinkage=0.0 if self.plain else float(self.shrinkage),
            include=include,
            max_iterations=self.max_iter,
            # A fold only serves the calibration, which needs no more than a rough fit.
            tolerance=self.tol * (1.0 if include.all() else 10.0),
        )

    def _keep(self, mixture: ica.Mixture, leveller: Leveller) -> None:
        model = mixture.regimes
        unmixing = np.asarray(model.unmixing)
        patterns = np.linalg.inv(unmixing).mT @ leveller.coloring.T
        order = np.argsort(-_class_contrast(mixture), kind="stable")
        usual = patterns.mean(axis=(0, 1))
        signs = np.sign(usual[np.arange(len(usual)), np.abs(usual).argmax(axis=1)])[:, None]
        self._unmixing_ = (signs * unmixing)[:, :, order]
        self._place(leveller)
        self.scales_ = np.asarray(model.scale)[:, :, order]
        self.exponents_ = np.asarray(model.exponent)[:, :, order]
        self.ar_coefs_ = np.asarray(model.autoregression)[:, :, order]
        self.weights_ = np.exp(mixture.log_weights)

    def _place(self, leveller: Leveller) -> None:
        self._leveller_ = tuple(leveller)
        self.filters_ = self._unmixing_ @ leveller.whitening
        self.patterns_ = np.linalg.inv(self._unmixing_).mT @ leveller.coloring.T

    def _mixture(self) -> ica.Mixture:
        floor = np.full(self.weights_.shape, self.floor_) if self.floor_ else None
        parts = self._unmixing_, self.scales_, self.exponents_, self.ar_coefs_, floor
        return ica.Mixture(ica.ICA(*jax.device_put(parts)), jax.device_put(np.log(self.weights_)))

    def _model_evidence(self, X: EpochArray) -> Evidence:
        if X.shape[2] < self.ar_coefs_.shape[-1] + 2:
            raise ValueError(f"Epochs of {X.shape[2]} samples are too short. Lengthen them.")
        white, loudness = Leveller(*self._leveller_).apply(X)
        joint = ica.regime_log_likelihoods(self._mixture(), white)
        steps = X.shape[2] - self.ar_coefs_.shape[-1]
        scores = _per_step(joint, np.log(self.weights_), steps, self._worth_)
        # Calibrated scores are per step, which keeps their scale if the epochs change length.
        calibrated = Calibration(*self._calibration_).weights is not None
        return Evidence(scores if calibrated else steps * scores, loudness)


class _Trial(NamedTuple):
    floor: float
    pooled: Fit[ica.ICA]
    classes: Fit[ica.Mixture]
    held_out: Evidence | None


def _log_loss(held_out: Evidence | None, labels: np.ndarray) -> float:
    assert held_out is not None
    logs = log_softmax(calibrate(*held_out, labels).logits(*held_out), axis=1)
    return -float(logs[range(len(labels)), labels].sum())


def _per_step(
    joint: Float[Array, "epochs classes regimes"],
    log_weights: np.ndarray,
    steps: int,
    worth: float | None,
) -> Float[np.ndarray, "epochs classes"]:
    """Each class's score, with the regimes summed out as if an epoch had `worth` samples."""
    worth = worth or steps
    return (
        logsumexp((np.asarray(joint) - log_weights) * worth / steps + log_weights, axis=2) / worth
    )


@jax.jit
def _held_out(
    mixtures: list[ica.Mixture], folds: np.ndarray, y: Array
) -> Float[Array, "epochs classes regimes"]:
    """Each epoch under the model of its own fold."""
    own = jax.tree.map(lambda *leaves: jnp.stack(leaves)[folds], *mixtures)
    return jax.vmap(ica.regime_log_likelihoods)(own, y[:, None])[:, 0]


def _class_contrast(mixture: ica.Mixture) -> Float[np.ndarray, " sources"]:
    """Roughly, the information that each source's scale, shape and dynamics hold on the class."""
    model = mixture.regimes
    marginal = np.stack([np.log(model.scale) * 2**0.5, np.log(model.exponent) / 2], axis=-1)
    traits = np.concatenate([marginal, model.autoregression], axis=-1)
    return np.einsum("cr,crsk->csk", np.exp(mixture.log_weights), traits).var(axis=0).sum(axis=1)
