import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxssm import factorial, lgssm
from jaxssm.numerics import _serial
from tests.lgssm import dense

pytestmark = pytest.mark.usefixtures("quick_compile")


def plain(matrix, rhs):
    factor = jnp.linalg.cholesky(matrix)
    return {"solved": jax.scipy.linalg.solve_triangular(factor, rhs, lower=True), "factor": factor}


@pytest.mark.parametrize("size", [3, 30], ids=["kept whole", "looped"])
def test_values_and_derivatives_are_those_of_autodiff(size):
    rng = np.random.default_rng(0)
    matrices, rhs = dense.covariance(rng, size, 2, 3), rng.standard_normal(size)

    def derivatives(function):
        def total(matrices, rhs):
            found = jax.vmap(jax.vmap(function, (0, None)), (1, None))(matrices, rhs)
            return jnp.sum(jnp.sin(found["solved"])) + jnp.sum(found["factor"] ** 3)

        both = jax.value_and_grad(total, (0, 1))
        return jax.jit(lambda *at: jax.jvp(both, at, at))(matrices, rhs)

    jax.tree.map(
        np.testing.assert_allclose, derivatives(_serial.guarded(plain)), derivatives(plain)
    )


def test_only_the_versions_that_hang_are_guarded(monkeypatch):
    assert all(map(_serial.hangs, ["0.10.0", "0.10.2", "0.11.0.dev20260701", "0.11.0"]))
    assert not any(map(_serial.hangs, ["0.8.1", "0.9.2", "0.11.1", "0.12.0.1"]))
    for hangs in (False, True):
        monkeypatch.setattr(_serial, "hangs", lambda hangs=hangs: hangs)
        program = jax.make_jaxpr(_serial.serial(plain))(np.eye(2), np.ones(2))
        assert ("Serial" in str(program)) == hangs


def largest_lapack_batch(function, *arguments):
    """The most entries × rows that one batched call takes."""
    text = jax.jit(jax.vmap(function)).lower(*arguments).as_text()
    operands = re.findall(r"custom_call @lapack.*? : \(tensor<([\dx]+)xf", text)
    shapes = [[int(n) for n in operand.split("x")] for operand in operands]
    assert shapes
    return max((np.prod(s) * s[-1] for s in shapes if np.prod(s[:-2]) > 1), default=0)


@pytest.mark.slow
@pytest.mark.skipif(not _serial.hangs(), reason="this jaxlib shares out no batch")
def test_no_fit_hands_lapack_a_batch_that_it_would_share_out():
    y = np.zeros((4, 50, 20))
    model = dense.random_model(states=30, channels=20)
    assert largest_lapack_batch(jnp.linalg.cholesky, np.zeros((4, 30, 30))) > 10_000
    for fit in (
        lambda y: lgssm.fit_em(model, y),
        lambda y: lgssm.smooth(
            model.replace(transition=y[0, 0] * model.transition), y, None, "parallel"
        ),
        lambda y: factorial.fit(factorial.initialize(y, [[0.1, 0.2]] * 20), y),
    ):
        assert largest_lapack_batch(fit, y) < 10_000
