import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax

from jaxssm import iohmm
from jaxssm.numerics import Status

pytestmark = pytest.mark.usefixtures("quick_compile")

STEPS, STATES, CLASSES = 4, 2, 3
X = np.random.default_rng(0).normal(size=(STEPS, 5))


def randomised(states, dtype=float):
    shapes = jax.eval_shape(lambda: iohmm.IOHMM(5, CLASSES, states, 3, key=jax.random.key(0)))
    rng = np.random.default_rng(1)
    return jax.tree.map(lambda leaf: rng.normal(size=leaf.shape).astype(dtype), shapes)


def tables(network):
    hidden = np.tanh(X @ network.hidden.weight.T + network.hidden.bias)
    logits = hidden @ network.output.weight.T + network.output.bias
    return np.exp(log_softmax(logits.reshape(STEPS, *network.shape), axis=2))


def enumerated(model, labels):
    """log p(labels | x), summed path by path; None is a step without a label."""
    moves, emissions, total = tables(model.transition), tables(model.emission), 0
    for path in itertools.product(range(STATES), repeat=STEPS):
        factors = [moves[t, (STATES, *path)[t], path[t]] for t in range(STEPS)]
        factors += [emissions[t, path[t], c] for t, c in enumerate(labels) if c is not None]
        total += np.prod(factors)
    return np.log(total)


def test_objectives_equal_enumeration():
    model = randomised(STATES)
    continual = [enumerated(model, [c] * STEPS) for c in range(CLASSES)]
    endpoint = [enumerated(model, [None] * (STEPS - 1) + [c]) for c in range(CLASSES)]
    assert_allclose(iohmm.class_scores(model, X, "continual"), continual)
    assert_allclose(iohmm.class_scores(model, X, "apposite"), log_softmax(continual))
    assert_allclose(iohmm.class_scores(model, X, "endpoint"), endpoint)


def test_labels_may_change_or_be_missing_and_the_gradient_is_right():
    model, labels, mask = randomised(STATES), np.array([0, 2, 1, 1]), np.arange(STEPS) != 2
    value, gradient = jax.jit(jax.value_and_grad(iohmm.log_likelihood))(model, X, labels, mask)
    assert_allclose(value, enumerated(model, [0, 2, None, 1]))
    up, down = (
        enumerated(jax.tree.map(lambda w, h=h: w * (1 + h), model), [0, 2, None, 1])
        for h in (1e-6, -1e-6)
    )
    slope = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(model)))
    assert_allclose(slope, (up - down) / 2e-6, rtol=1e-6)


def test_one_state_multiplies_an_mlps_outputs_in_float32():
    model = randomised(1, np.float32)
    scores = iohmm.class_scores(model, X.astype(np.float32), "continual")
    assert scores.dtype == jnp.float32
    assert_allclose(scores, np.log(tables(model.emission))[:, 0].sum(axis=0), rtol=1e-5)


def test_fits_under_vmap_with_a_decay_and_a_status_each():
    x = np.random.default_rng(2).normal(size=(30, STEPS, 5))
    labels = x[:, :, :CLASSES].mean(axis=1).argmax(axis=1)

    def fit(decay):
        return iohmm.fit(randomised(1), x, labels, weight_decay=decay, max_iterations=5000)

    found = jax.vmap(fit)(np.array([0.01, 10, np.nan]))
    assert found.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NON_FINITE]
    free, decayed, _ = np.abs(found.params.emission.hidden.weight).mean(axis=(1, 2))
    assert decayed < free / 2
    assert found.objective[0] > -0.1


def test_a_validation_loss_is_differentiable_in_the_weight_decay():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(60, STEPS, 5))
    labels = (x[:, :, :CLASSES].mean(axis=1) + 0.3 * rng.normal(size=(60, CLASSES))).argmax(axis=1)

    def loss(decay, **options):
        options |= {"weight_decay": decay, "max_iterations": 5000, "patience": 300, "tolerance": 0}
        fitted = iohmm.fit(randomised(1), x[:30], labels[:30], **options).params
        scores = jax.vmap(lambda sequence: iohmm.class_scores(fitted, sequence))(x[30:])
        return -scores[np.arange(30), labels[30:]].mean()

    slope = jax.jit(jax.value_and_grad(loss))
    assert_allclose(slope(3.0)[1], (slope(3.05)[0] - slope(2.95)[0]) / 0.1, rtol=0.01)
    with pytest.raises(ValueError, match="stops early"):
        jax.eval_shape(jax.grad(lambda d: loss(d, validation=np.arange(30) < 5)), 1.0)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="objective must be one of"):
        iohmm.class_scores(randomised(STATES), X, "opposite")
    with pytest.raises(ValueError, match=r"x must have shape \(steps, 5\)"):
        iohmm.class_scores(randomised(STATES), X.T)
