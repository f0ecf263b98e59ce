import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxssm.numerics import in_float64

X = np.float32([[1, 2, 3], [0.5, -1, 2]])


def cancelling(x, count):
    """The sum of x³, by way of a term that leaves float32 none of its digits."""

    def add(total, x):
        return total + ((x**3 + 2**30 * x) - 2**30 * x), None

    return {"total": jax.lax.scan(add, 0 * x[0], x)[0], "count": count + jnp.argmax(x)}


@pytest.mark.parametrize("x64", [False, True])
def test_values_and_derivatives_keep_their_digits(x64):
    def total(x):
        return in_float64(cancelling, x, 1)["total"]

    with jax.enable_x64(x64):
        found = jax.vmap(lambda x: in_float64(cancelling, x, 1))(X.copy())
        slopes = jax.jit(jax.grad(lambda x: jax.vmap(total)(x).sum()))(X.copy())
        curvature = jax.jit(jax.hessian(total))(X[0])
        assert cancelling(X[0], 1)["total"] == 0
        assert jax.config.values["jax_enable_x64"] == x64
    assert {found["total"].dtype, slopes.dtype, curvature.dtype} == {np.dtype("float32")}
    np.testing.assert_array_equal(found["count"], [3, 3])
    np.testing.assert_allclose(found["total"], np.sum(X**3, axis=1))
    np.testing.assert_allclose(slopes, 3 * X**2)
    np.testing.assert_allclose(curvature, np.diag(6 * X[0]))
