import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxssm.numerics import Status, ascend, refusing, tune

pytestmark = pytest.mark.usefixtures("quick_compile")

rng = np.random.default_rng(0)
X = rng.normal(size=(2, 30, 12))
Y = X @ rng.normal(0, 0.3, 12) + rng.normal(size=(2, 30))


def held_out(weights):
    return -jnp.mean((X[1] @ weights - Y[1]) ** 2)


def exact(log_ridge):
    return held_out(jnp.linalg.solve(X[0].T @ X[0] + jnp.exp(log_ridge) * np.eye(12), Y[0] @ X[0]))


def fitted(log_ridge, max_iterations=200):
    def objective(both):
        weights = both[:12] + both[12:]  # Half of the directions are left free.
        return -jnp.sum((X[0] @ weights - Y[0]) ** 2) - jnp.exp(log_ridge) * weights @ weights

    options = {"max_iterations": max_iterations, "tolerance": 0}
    both = ascend(objective, jnp.zeros(24), optax.lbfgs(), **options).params
    return held_out(both[:12] + both[12:])


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_derivative_of_a_fit_is_that_of_its_closed_form(derivative):
    points = np.array([-1.0, 2.0])
    found = jax.jit(jax.vmap(derivative(fitted)))(points)
    np.testing.assert_allclose(found, jax.vmap(jax.grad(exact))(points), rtol=1e-5)


@pytest.mark.slow
def test_so_is_its_second_derivative():
    np.testing.assert_allclose(jax.jit(jax.hessian(fitted))(2.0), jax.hessian(exact)(2.0), 1e-4)


def ridge(log_ridge, optimizer, max_iterations, tolerance):
    def objective(weights):
        return -jnp.sum((X[0] @ weights - Y[0]) ** 2) - jnp.exp(log_ridge) * weights @ weights

    limits = {"max_iterations": max_iterations, "tolerance": tolerance}
    return held_out(refusing(ascend)(objective, jnp.zeros(12), optimizer, **limits).params)


def test_a_loose_fit_runs_on_to_its_optimum_under_grad():
    loose = 2.0, optax.sgd(1e-3), 500, 0.1
    assert abs(ridge(*loose) - exact(2.0)) > 0.01
    np.testing.assert_allclose(
        jax.value_and_grad(ridge)(*loose), jax.value_and_grad(exact)(2.0), 1e-3
    )


def test_a_fit_that_is_cut_short_raises_under_grad_or_gives_nan_under_jit():
    def short(log_ridge):
        return ridge(log_ridge, optax.sgd(1e-3), 3, 1e-6)

    with pytest.raises(ValueError, match="derivative only at an optimum"):
        jax.grad(short)(2.0)
    assert np.isnan(jax.jit(jax.grad(short))(2.0))


def test_an_objective_without_a_top_gives_no_derivative():
    def end(rate):
        limits = {"max_iterations": 200, "tolerance": 1e-3}
        return ascend(
            lambda x: -jnp.exp(-rate * x), jnp.zeros(()), optax.adam(0.3), **limits
        ).params

    assert np.isnan(jax.jit(jax.grad(end))(1.0))


def test_a_gradient_stores_nothing_of_the_iterations():
    def memory(iterations):
        program = jax.jit(jax.grad(lambda x: fitted(x, iterations))).lower(0.0).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(10_100) - memory(100) < 10_000 * 8 * 3  # room for the trace, but no parameters


def test_tuning_finds_what_a_fine_grid_does():
    grid = np.linspace(-2, 6, 801)
    found = tune(lambda ridge: fitted(ridge["log"]), {"log": 0}, tolerance=0)
    assert abs(found.params["log"] - grid[np.argmax(jax.vmap(exact)(grid))]) < 0.05
    assert found.status <= Status.ITERATION_LIMIT
