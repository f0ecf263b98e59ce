import dataclasses
import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxssm import lattice

pytestmark = pytest.mark.usefixtures("quick_compile")

STEPS, STATES, CLASSES, SENSORS, FEATURES = 3, 2, 3, 2, 2
LABELS = np.array([-1, 2, -1])


def random_model(seed):
    rng = np.random.default_rng(seed)
    return lattice.FusionModel(
        initial=rng.dirichlet(np.ones(STATES)),
        transition=rng.dirichlet(np.ones(STATES), STATES),
        label_initial=rng.dirichlet(np.ones(CLASSES), STATES),
        label_transition=rng.dirichlet(np.ones(CLASSES), (STATES, CLASSES)),
        reliability=rng.uniform(size=(STATES, SENSORS)),
        means=rng.normal(size=(STATES, SENSORS, FEATURES)),
        variances=rng.uniform(0.2, 1, (STATES, SENSORS, FEATURES)),
    )


@pytest.fixture
def features():
    rng, shape = np.random.default_rng(9), (STEPS, SENSORS, FEATURES)
    means, observed = rng.normal(size=shape), np.ones(shape[:2], bool)
    means[2, 0], observed[2, 0] = np.nan, False
    return lattice.Features(
        means, rng.uniform(0.1, 1, shape), rng.normal(3, 1, shape[:2]), observed
    )


def brute_force(model, features):
    """Sum over every path, and integrate the true features on a grid."""
    grid, width = np.linspace(-9, 9, 601, retstep=True)
    prior = stats.norm.pdf(grid, model.means[..., None], np.sqrt(model.variances[..., None]))
    fit = stats.norm.pdf(grid, features.means[..., None], np.sqrt(features.variances[..., None]))
    joint = prior * fit[:, None] * width
    weight, seen = np.exp(features.log_weight)[:, None], features.observed[:, None]
    signal = model.reliability * weight * joint.sum(-1).prod(-1)
    either = signal + 1 - model.reliability
    emission = np.where(seen, either / (1 + weight), 1).prod(-1)
    reliable = np.where(seen, signal / either, 0)
    pulled = np.nan_to_num(joint @ grid / joint.sum(-1))
    expected = reliable[..., None] * pulled + (1 - reliable[..., None]) * model.means
    total, sums, steps = 0, [0, 0, 0], np.arange(STEPS)
    for path in map(np.array, itertools.product(range(STATES), repeat=STEPS)):
        for labels in itertools.product(*[range(CLASSES) if t < 0 else [t] for t in LABELS]):
            chance = model.initial[path[0]] * model.label_initial[path[0], labels[0]]
            chance *= model.transition[path[:-1], path[1:]].prod() * emission[steps, path].prod()
            chance *= model.label_transition[path[1:], labels[:-1], labels[1:]].prod()
            values = np.eye(CLASSES)[list(labels)], expected[steps, path], reliable[steps, path]
            sums = [old + chance * new for old, new in zip(sums, values, strict=True)]
            total += chance
    return np.log(total), [value / total for value in sums]


def test_prediction_is_the_average_of_brute_force_over_draws(features):
    models = [random_model(seed) for seed in range(3)]
    found = lattice.predict(jax.tree.map(lambda *x: np.stack(x), *models), features, LABELS)
    expected = zip(*(brute_force(model, features)[1] for model in models), strict=True)
    for ours, theirs in zip(jax.tree.leaves(found), expected, strict=True):
        np.testing.assert_allclose(ours, np.mean(theirs, axis=0), atol=1e-9)


def test_value_and_gradient_match_brute_force_under_jit_and_vmap(features):
    def score(model):
        chance = lattice.predict(model, features, LABELS).probabilities[0, 0]
        return lattice.log_likelihood(model, features, LABELS) + chance

    def reference(model):
        value, (chances, _, _) = brute_force(model, features)
        return value + chances[0, 0]

    model, direction = random_model(0), random_model(1)
    batch = jax.tree.map(lambda x: x[None], model)
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(score)))(batch)
    assert value[0] == pytest.approx(reference(model), abs=1e-9)
    up, down = (jax.tree.map(lambda x, d, h=h: x + h * d, model, direction) for h in (1e-6, -1e-6))
    slope = sum(jax.tree.leaves(jax.tree.map(lambda g, d: np.sum(g[0] * d), gradient, direction)))
    assert slope == pytest.approx((reference(up) - reference(down)) / 2e-6, rel=1e-5)


def test_point_estimates_are_returned_as_they_are_in_float32(features):
    model, features = jax.tree.map(
        lambda x: x if x.dtype == bool else x.astype(np.float32), (random_model(0), features)
    )
    found, seen = lattice.predict(model, features.as_certain()), features.observed
    assert found.probabilities.dtype == np.float32
    np.testing.assert_allclose(np.asarray(found.features)[seen], features.means[seen], atol=1e-5)
    np.testing.assert_allclose(found.reliability, seen, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "labels", "message"),
    [
        ({"observed": np.ones((STEPS, SENSORS), bool)}, None, "Set features.observed"),
        ({"log_weight": np.zeros(STEPS)}, None, "log_weight must have shape"),
        ({"variances": -np.ones((STEPS, SENSORS, FEATURES))}, None, "must not be negative"),
        ({}, np.array([0, 3, 0]), "from 0 to 2"),
        ({}, np.array([0, 1]), "one a step"),
    ],
)
def test_bad_input_is_named(features, change, labels, message):
    with pytest.raises(ValueError, match=message):
        lattice.predict(random_model(0), dataclasses.replace(features, **change), labels)
