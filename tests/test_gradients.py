"""A gradient is right, or raises: every function, under each transformation and precision."""

import functools
import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.gradients import ROWS, total
from tests.test_devices import USES

pytestmark = pytest.mark.usefixtures("quick_compile")

LOOP, NONE = "Reverse-mode differentiation does not work", "has no derivative"
RAISES = {
    **dict.fromkeys(["lgssm.fit_em", "lgssm.fit_bayesian", "hmm.fit", "dcm.fit"], LOOP),
    **dict.fromkeys(["factorial.fit_shared", "bcg.fit_ppca_mixture"], LOOP),
    **dict.fromkeys(["dfa.fit", "dfa.fit_switching", "dfa.infer"], NONE),
}
NEED_X64 = {"live.step"}
# Their values carry the error of a search, so differences need a longer step.
OPTIMA = {name for name in ROWS if ".fit" in name or "tune" in name}
OPTIMA -= {"switching.fit", "separation.fit"}
# The rest of the table takes too long to compile for every run of the suite.
USUAL = {
    ("switching.fit", "float64"),
    ("live.step", "float64"),
    ("factorial.fit", "float64"),
    ("factorial.fit", "float32 without x64"),
    ("nonlinear.smooth", "float64"),
    ("nonlinear.filter", "float64"),
    ("lgssm.innovations", "float32"),
    ("ica.fit", "float32"),
    ("ica.fit, with a floor", "float32"),
    ("lgssm.fit_gradient", "float32"),
}
PRECISIONS = {"float64": True, "float32": True, "float32 without x64": False}
POINTS = np.array([0.0, 0.02])


def number(name, dtype, s):
    def moved(x):
        if not jnp.issubdtype(jnp.result_type(x), jnp.floating):
            return cast(x)
        # Rows and columns grow alike, so covariances stay valid.
        rates = sum((np.cos(n + 1.0) for n in np.indices(np.shape(x))), np.ones(np.shape(x))) / 4
        return jnp.asarray(x, dtype) * jnp.exp(s * rates.astype(dtype))

    def cast(x):
        if jnp.issubdtype(jnp.result_type(x), jnp.floating):
            return jnp.asarray(x, dtype)
        # JAX remembers the type that it gave an array, even once x64 is turned off.
        return np.copy(x)

    def data(*trees, still=False):
        return jax.tree.map(cast if still else moved, trees[0] if len(trees) == 1 else trees)

    return total(ROWS[name](data))


@functools.cache
def batched(name, precision):
    def both(points):
        values = jax.vmap(functools.partial(number, name, precision[:7]))(points)
        return values.sum(), values

    return jax.jit(jax.grad(both, has_aux=True))


@functools.cache
def differences(name):
    """Of the values that come with the gradient, since a fit then runs on to its optimum."""
    step = 2e-2 if name == "factorial.fit" else 1e-3 if name in OPTIMA else 1e-5
    ahead, behind = (batched(name, "float64")(POINTS + way * step)[1] for way in (1, -1))
    return np.asarray(ahead - behind) / (2 * step)


def cells():
    for name in ROWS:
        for precision in PRECISIONS:
            for transform in ("grad of vmap", "grad"):
                usual = (name, precision) in USUAL and transform != "grad"
                marks = pytest.mark.slow if usual else pytest.mark.exhaustive
                yield pytest.param(name, precision, transform, marks=marks)


@pytest.mark.parametrize(("name", "precision", "transform"), list(cells()))
def test_a_gradient_is_right_or_raises(name, precision, transform):
    def slopes():
        with jax.enable_x64(PRECISIONS[precision]):
            points = POINTS.astype(precision[:7])
            if transform == "grad of vmap":
                return batched(name, precision)(points)[0]
            slope = jax.jit(jax.grad(functools.partial(number, name, precision[:7])))
            return np.array([slope(point) for point in points])

    lacking = name in NEED_X64 and not PRECISIONS[precision]
    if message := "x64" if lacking else RAISES.get(name):
        with pytest.raises(ValueError, match=message):
            slopes()
        return
    expected = differences(name)
    assert np.abs(expected).min() > 1e-4
    rtol = 1e-2 if precision != "float64" else 1e-3 if name in OPTIMA else 1e-5
    np.testing.assert_allclose(slopes(), expected, rtol=rtol)


def test_the_table_has_every_fit_and_inference_function():
    public = {
        f"{package}.{name}"
        for package in USES
        for name in importlib.import_module(f"jaxssm.{package}").__all__
        if name.islower()
    }
    starts = {name for name in public if name.endswith(("initialize", "init", "stack", "_model"))}
    draws = {name for name in public if ".sample_" in name} | {"lgssm.simulate", "dfa.forecast"}
    discrete = {"separation.share"}
    assert not public - starts - draws - discrete - set(ROWS)
