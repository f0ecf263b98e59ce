"""Derivatives, tracing, memory, and lowering for other devices."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxssm import lgssm
from tests.lgssm import dense
from tests.lgssm.dense import METHODS

pytestmark = pytest.mark.usefixtures("quick_compile")

RNG = np.random.default_rng(1)
Y, INPUTS = RNG.standard_normal((2, 13, 2))
MASK = RNG.random((13, 2)) < 0.7
KEY = jax.random.key(0)


def moved(model, direction, distance):
    return jax.tree.map(lambda a, b: a + distance * b, model, direction)


@pytest.mark.parametrize("method", METHODS)
def test_the_slope_by_a_covariance_is_symmetric(method):
    slopes = jax.grad(lgssm.log_likelihood)(dense.random_model(), Y, method=method)
    for slope in (slopes.initial_cov, slopes.transition_cov, slopes.emission_cov):
        np.testing.assert_allclose(slope, slope.T, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_the_gradient_matches_finite_differences(method):
    model = dense.random_model(inputs=2, fluctuations=True)
    mask = MASK | (method == "cyclic")
    holed = np.where(mask, Y, np.nan)
    by_model, by_y = jax.jit(
        jax.grad(lambda m, y: lgssm.log_likelihood(m, y, mask, method, inputs=INPUTS), (0, 1))
    )(model, holed)
    direction = dense.random_model(1, inputs=2, fluctuations=True)
    for name in [name for name in vars(model) if name != "time_varying"]:
        change = getattr(direction, name)
        ends = (model.replace(**{name: getattr(model, name) + h * change}) for h in (1e-5, -1e-5))
        up, down = (dense.posterior(end, Y, mask, INPUTS).log_likelihood for end in ends)
        slope = np.vdot(getattr(by_model, name), change)
        np.testing.assert_allclose(slope, (up - down) / 2e-5, rtol=1e-5, err_msg=name)
    up, down = (dense.posterior(model, Y + h, mask, INPUTS).log_likelihood for h in (1e-5, -1e-5))
    np.testing.assert_allclose(by_y.sum(), (up - down) / 2e-5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["scan", "sqrt", "cyclic"])
def test_second_derivatives(method):
    model, direction = dense.random_model(), dense.random_model(1)
    along = jax.hessian(lambda t: lgssm.log_likelihood(moved(model, direction, t), Y, None, method))
    values = [
        dense.posterior(moved(model, direction, t), Y).log_likelihood for t in (-1e-4, 0, 1e-4)
    ]
    np.testing.assert_allclose(jax.jit(along)(0.0), np.diff(values, 2)[0] / 1e-8, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sqrt", "cyclic"])
def test_the_posterior_is_differentiable(method):
    model = dense.companion() if method == "sqrt" else dense.random_model()

    def power(scale, infer):
        return infer(model.replace(transition=scale * model.transition), Y).second_moment.sum()

    ours = jax.jit(
        jax.grad(lambda s: power(s, lambda *a: lgssm.expected_statistics(*a, None, method)))
    )
    up, down = (power(1 + h, dense.posterior) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(ours(1.0), (up - down) / 2e-5, rtol=1e-4)


def test_a_second_call_does_not_trace_again(monkeypatch):
    chex.clear_trace_counter()
    counted = chex.assert_max_traces(lgssm._tasks.pose, n=1)
    monkeypatch.setattr(lgssm._tasks, "pose", counted)
    for seed in range(2):
        model = dense.random_model(seed, states=1)
        found = lgssm.filter(model, Y).log_likelihood
        np.testing.assert_allclose(found, dense.posterior(model, Y).log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize(
    "task",
    [
        lambda model, y: lgssm.expected_statistics(model, y),
        lambda model, y: jax.grad(lgssm.log_likelihood)(model, y, y[:, 0] > 0),
    ],
    ids=["E-step", "gradient with gaps"],
)
def test_no_covariance_is_stored_for_each_step(task):
    steps, states = 100_000, 48
    model, y = dense.random_model(states=states), jax.ShapeDtypeStruct((steps, 2), float)
    used = jax.jit(task).lower(model, y).compile().memory_analysis().temp_size_in_bytes
    assert used < 8 * steps * states * 16


def test_an_unmasked_nan_gives_nan_under_jit():
    y = jnp.asarray(Y).at[3, 0].set(jnp.nan)
    assert np.isnan(
        jax.jit(lambda y: lgssm.log_likelihood(dense.random_model(), y, None, "scan"))(y)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "method", "dtype"),
    [
        (lgssm.smooth, "auto", np.float64),
        (lgssm.smooth, "sqrt", np.float64),
        (lgssm.expected_statistics, "cyclic", np.float32),
        (lgssm.log_likelihood, "auto", np.float32),
    ],
)
def test_grad_of_a_vmap_over_models_of_a_vmap_over_data(task, method, dtype):
    y = np.random.default_rng(0).standard_normal((2, 512, 2))
    model, y, scales = jax.tree.map(dtype, (dense.random_model(), y, np.array([0.5, 1])))

    def score(scale, method):
        own = model.replace(transition=scale * model.transition)
        found = jax.vmap(lambda y: task(own, y, None, method))(y)
        parts = [found] if task is lgssm.log_likelihood else dense.fields(found).values()
        return sum(part[0].sum() for part in parts)

    both = jax.vmap(jax.jit(lambda scale: score(scale, method)))
    found = jax.jit(jax.grad(lambda scales: both(scales) @ dtype([1, 2])))(scales)
    alone = jax.jit(jax.grad(score), static_argnums=1)
    np.testing.assert_allclose(
        found, [alone(scales[0], "scan"), 2 * alone(scales[1], "scan")], 1e-4
    )
