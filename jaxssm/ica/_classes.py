"""A model for each class, shrunk towards the pooled one, and its discriminative fine-tuning."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from jaxssm.ica._density import all_regime_scores, innovations, scores
from jaxssm.ica._fit import maximize
from jaxssm.ica._model import ICA, Mixture, check_signal
from jaxssm.ica._offsets import Offsets, displacer, replicate
from jaxssm.numerics import Fit, Scalar, check_shape, full_precision, is_concrete, refusing, serial

_CORNER = 1 / 7  # The penalty is quadratic for offsets under this many standard errors.


def _membership(
    model: ICA, y: Array, labels: Array, classes: int, include: Array | None
) -> Float[Array, "epochs classes"]:
    """Check the epochs and their labels, and mark the class of each that is included."""
    check_signal(y, "epochs, steps, channels", model.order, model.unmixing.shape[-1])
    check_shape("labels", labels, epochs=len(y))
    if is_concrete(labels) and not np.isin(labels, range(classes)).all():
        raise ValueError(f"labels must be integers from 0 to {classes - 1}.")
    members = jax.nn.one_hot(labels, classes, dtype=y.dtype)
    return members if include is None else members * include[:, None]


def _deviations(
    pooled: ICA, epochs: Array, labels: Array, shares: Float[Array, "epochs classes"]
) -> Float[Array, "epochs sources sources"]:
    """How each epoch's covariance of innovations differs from the mean of its class."""
    e = jax.vmap(lambda epoch: innovations(pooled, epoch))(epochs)
    covs = e @ e.mT / e.shape[-1]
    return covs - jnp.einsum("ec,eij->cij", shares, covs)[labels]


def _spread_regimes(
    deviations: Float[Array, "epochs sources sources"], shares: Array, regimes: int
) -> Float[Array, "classes regimes sources sources"]:
    """Offsets that space each class's regimes along the way in which its epochs differ most."""

    def principal(share: Array) -> Array:
        rows = jnp.sqrt(share)[:, None] * deviations.reshape(len(share), -1)
        _, values, vectors = serial(jnp.linalg.svd)(rows, full_matrices=False)
        return (values[0] * vectors[0]).reshape(deviations.shape[1:])

    quantiles = ndtri((jnp.arange(regimes, dtype=shares.dtype) + 0.5) / regimes)
    spread = jnp.einsum("r,cij->crij", quantiles / 2, jax.vmap(principal, 1)(shares))
    return spread / jnp.maximum(1, 2 * jnp.linalg.norm(spread, axis=(2, 3), keepdims=True))


def _size(offsets: Offsets, corner: Array) -> Float[Array, ""]:
    """A norm under which small offsets vanish, and large ones keep all but a constant.

    For the unmixing it is the sum of singular values: tasks change a few spatial directions, while
    sampling noise spreads over all of them.
    """
    eigenvalues = jax.vmap(jax.vmap(serial(jnp.linalg.eigvalsh)))
    squares = [
        jnp.maximum(eigenvalues(offsets.relative.mT @ offsets.relative), 0),
        offsets.exponent**2,
        jnp.sum(offsets.autoregression**2, axis=-1),
    ]
    return jnp.sum(jnp.sqrt(jnp.stack(squares) + corner**2) - corner)


def _departure(offsets: Offsets, corner: Array) -> Float[Array, ""]:
    """The size of each class's own offset, of each regime's, and of what is left.

    Epochs vary in much the same ways in every class. If each class paid for its regimes alone,
    their errors would pass for differences between the classes.
    """
    classes, regimes = offsets.weights.shape
    if regimes == 1:
        return _size(offsets, corner)

    def mean(tree: Offsets, axis: int) -> Offsets:
        return jax.tree.map(lambda leaf: leaf.mean(axis, keepdims=True), tree)

    within = optax.tree.sub(offsets, own := mean(offsets, 1))
    rest = optax.tree.sub(within, shared := mean(within, 0))
    spread = classes * _size(shared, corner) + _size(rest, corner)
    return _size(own, corner) + spread / regimes**0.5


@refusing
@jax.jit(static_argnames=("classes", "regimes", "shared_mixing", "max_iterations"))
@full_precision
def fit_classes(
    pooled: ICA,
    y: Float[Array, "epochs steps channels"],
    labels: Int[Array, " epochs"],
    classes: int,
    *,
    regimes: int = 1,
    shared_mixing: bool = False,
    shrinkage: Scalar = 1.0,
    include: Bool[Array, " epochs"] | None = None,
    max_iterations: int = 300,
    tolerance: Scalar = 1e-6,
) -> Fit[Mixture]:
    """Fit each class, from the `pooled` model that `fit` gave.

    The objective is the sum over classes of the mean log-likelihood per step, less a penalty on
    each departure from the pooled model. The other arguments are those of `fit`.

    Args:
        pooled: the starting point, and the centre of the penalty.
        y: the epochs.
        labels: each epoch's class, from 0.
        classes: how many classes there are.
        regimes: how many models each class mixes.
        shared_mixing: whether all classes and regimes have one unmixing matrix.
        shrinkage: the size under which a departure is taken for noise, in standard errors
            estimated from the spread between epochs. Zero gives maximum likelihood.
        include: the epochs to learn from. Folds chosen this way share one compilation.

    Returns:
        The fit, whose `params` are the mixture of each class.

    Raises:
        ValueError: if y does not match the model, or the labels are not one class for each epoch.
    """
    members = _membership(pooled, y, labels, classes, include)
    epochs, sources = y.mT, y.shape[-1]
    counts = jnp.maximum(members.sum(axis=0), 1)
    shares = members / counts[None]
    origin = replicate(pooled, classes, regimes)
    displace = displacer(origin, epochs, shared_mixing)

    deviations = _deviations(pooled, epochs, labels, shares)
    eye = jnp.eye(sources, dtype=y.dtype)
    if shared_mixing:  # Only the sources' scales can differ.
        deviations *= eye[None]
    variance = members.sum(axis=1) @ jnp.sum(deviations**2, axis=(1, 2)) / counts.sum() / sources
    variance = jnp.maximum(variance, 1e-6) * jnp.mean(1 / counts) * (1 - 1 / max(classes, 2))
    error = jnp.sqrt(variance)

    # Unequal singular values keep the penalty's second derivative finite from the start.
    relative = (1e-6 * eye * jnp.arange(1, sources + 1)[None])[None, None]
    if regimes > 1:
        relative += _spread_regimes(deviations, shares, regimes)
    start = Offsets.zero(origin)
    start = start._replace(relative=start.relative + relative)

    def objective(offsets: Offsets) -> Array:
        mixture = displace(offsets)
        likelihood = shares.sum(axis=1) @ scores(mixture, epochs, labels)
        # One imagined epoch in each regime keeps its weight above zero.
        weight_prior = mixture.log_weights.sum(axis=1) @ (1 / counts) / epochs.shape[-1]
        penalty = shrinkage * error * _departure(offsets, _CORNER * error)
        return likelihood + weight_prior - penalty

    return maximize(objective, start, displace, max_iterations, tolerance * sources)


@refusing
@jax.jit(static_argnames=("shared_mixing", "max_iterations"))
@full_precision
def finetune(
    mixture: Mixture,
    y: Float[Array, "epochs steps channels"],
    labels: Int[Array, " epochs"],
    *,
    sharpness: Scalar,
    freedom: Scalar,
    shared_mixing: bool = False,
    include: Bool[Array, " epochs"] | None = None,
    max_iterations: int = 300,
    tolerance: Scalar = 1e-5,
) -> Fit[Mixture]:
    """Raise the posterior of the true classes, while staying near `mixture`.

    The objective is the mean of log p(label | epoch), with classes weighted equally, plus a
    Gaussian log prior on the change. The other arguments are those of `fit_classes`.

    Args:
        mixture: the result of `fit_classes`.
        sharpness: the posterior is softmax(sharpness × the log-likelihood per step).
        freedom: the prior standard deviation of each parameter's relative change, such as 0.01.
        tolerance: the gain under which the fit has converged.

    Returns:
        The fit, whose `params` are the changed mixture.

    Raises:
        ValueError: as `fit_classes` does.
    """
    model, classes = mixture.regimes, len(mixture.log_weights)
    members = _membership(model, y, labels, classes, include)
    epochs, steps = y.mT, y.shape[1] - model.order
    shares = members / jnp.maximum(members.sum(axis=0), 1)[None] / classes
    displace = displacer(mixture, epochs, shared_mixing)

    def build(standard: Offsets) -> Mixture:
        return displace(optax.tree.scale(freedom, standard))

    def objective(standard: Offsets) -> Array:
        joint = steps * all_regime_scores(build(standard), epochs)
        posterior = jax.nn.log_softmax(sharpness / steps * jax.nn.logsumexp(joint, axis=2))
        prior = -sum(jnp.sum(leaf**2) for leaf in standard) / 2
        return jnp.sum(shares * posterior) + prior / members.sum()

    return maximize(objective, Offsets.zero(mixture), build, max_iterations, tolerance)
