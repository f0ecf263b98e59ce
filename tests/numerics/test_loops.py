import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxssm.numerics import Slope, Status, ascend, iterate

pytestmark = pytest.mark.usefixtures("quick_compile")

RATES = np.geomspace(1e-3, 1, 6)


def crawl(x):
    """A fixed-point iteration that takes thousands of steps to reach the top, at one."""
    pull = RATES * (1 - x)
    return -jnp.sum(pull * (1 - x)) / 2, x + pull, Slope(pull, 0 * x)


@pytest.mark.parametrize("gradient", [False, True], ids=["squarem", "quasi-newton"])
def test_acceleration_gets_there_sooner_and_never_falls(gradient):
    options = {"max_iterations": 300, "tolerance": 1e-14}
    found = iterate(crawl, jnp.zeros(6), gradient=gradient, **options)
    np.testing.assert_allclose(found.params, 1, atol=1e-3)
    assert found.status == Status.CONVERGED and np.diff(found.trace).min() > -1e-12
    plain = iterate(crawl, jnp.zeros(6), accelerate=False, **options)
    assert plain.status == Status.ITERATION_LIMIT and plain.params[0] < 0.3


def test_a_fall_and_a_nan_are_told_apart_from_convergence():
    def run(jump):
        def step(x):
            return -((x - 3) ** 2), x + jnp.where(x < 2, 1, jump)

        return iterate(step, jnp.zeros(()), max_iterations=50, tolerance=1e-9, accelerate=False)

    found = jax.vmap(run)(jnp.array([0, -1, jnp.nan]))
    assert list(found.status) == [Status.CONVERGED, Status.OBJECTIVE_FELL, Status.NON_FINITE]
    np.testing.assert_array_equal(found.params, [2, 2, 1])
    np.testing.assert_array_equal(found.trace[1, :5], [-9, -4, -1, -4, -1])


@pytest.mark.parametrize(
    ("optimizer", "status"),
    [
        (optax.lbfgs(), Status.CONVERGED),
        (optax.sgd(1e-4), Status.ITERATION_LIMIT),
        (optax.sgd(2.5), Status.OBJECTIVE_FELL),
    ],
)
def test_the_gradient_loop_says_how_it_ended(optimizer, status):
    found = ascend(
        lambda x: crawl(x)[0], jnp.zeros(6), optimizer, max_iterations=99, tolerance=1e-12
    )
    assert found.status == status
    assert (np.diff(found.trace).min() < -1e-9) == (status == Status.OBJECTIVE_FELL)
    np.testing.assert_allclose(found.objective, crawl(found.params)[0], atol=1e-15)
