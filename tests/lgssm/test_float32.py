"""What "auto" does in float32, against the same numbers in float64."""

from functools import reduce

import jax
import numpy as np
import pytest

from jaxssm import lgssm
from jaxssm.lgssm import _plans, _tasks
from tests.lgssm import dense
from tests.lgssm.test_shortcuts import INPUTS, MASK, STEPS, Y

pytestmark = pytest.mark.usefixtures("quick_compile")

SLOPE = jax.jit(jax.grad(lgssm.log_likelihood), static_argnames="method")


def assert_three_digits(found, expected):
    for name, value in dense.fields(found).items():
        wanted = getattr(expected, name)
        assert value.dtype == np.float32
        assert np.abs(value - wanted).max() < 1e-3 * np.abs(wanted).max(), name


def slow_oscillators(radius, noise):
    """In float32, and those same numbers in float64."""
    model = dense.rotations(radius, 2 * np.pi * np.linspace(0.5, 50, 24) / 512, 4, noise)
    single = jax.tree.map(np.float32, (model, dense.draw(model, 2000)))
    return single, jax.tree.map(np.float64, single)


def average_referenced(model):
    model = model.replace(emission=model.emission - model.emission.mean(axis=0))
    return jax.tree.map(np.float32, (model, dense.draw(model, 2000)))


@pytest.mark.parametrize(
    ("radius", "noise", "method"),
    [
        (0.995, 0.3, "cyclic"),
        (0.99999, 0.3, "cyclic"),
        (0.995, 1e-3, "cyclic"),
        (0.995, 1e-6, "cyclic"),
        (0.9, 1e-7, "cyclic"),
        (0.9, 1e-9, "cyclic in float64"),
    ],
)
def test_float32_takes_cyclic_reduction_where_it_is_accurate(radius, noise, method):
    single, double = slow_oscillators(radius, noise)
    found, expected = (
        lgssm.expected_statistics(*single),
        lgssm.expected_statistics(*double, None, "scan"),
    )
    assert (found.method, expected.method) == (method, "scan")
    assert_three_digits(found, expected)


def test_float32_keeps_it_for_precise_channels_that_repeat_each_other():
    single = average_referenced(slow_oscillators(0.9, 1e-6)[1][0])
    found = lgssm.expected_statistics(*single)
    expected = lgssm.expected_statistics(*jax.tree.map(np.float64, single), None, "scan")
    assert found.method == "cyclic"
    assert_three_digits(found, expected)


def awkward(seed):
    """Slow and fast rotations in skewed coordinates, with noise of any size."""
    rng = np.random.default_rng(seed)
    radii, angles = 1 - 10 ** rng.uniform(-4, -0.5, 4), 10 ** rng.uniform(-2.5, 0.4, 4)
    model = dense.rotations(1.0, angles, 3, 10 ** rng.uniform(-7, 0), seed)
    skew = np.eye(8) + rng.uniform(0, 0.5) * rng.standard_normal((8, 8))
    inverse, radii = np.linalg.inv(skew), np.repeat(radii, 2)
    model = model.replace(
        initial_cov=skew @ skew.T,
        transition=skew @ (radii * model.transition) @ inverse,
        transition_cov=skew * (1 - radii**2) @ skew.T,
        emission=(model.emission - seed % 2 * model.emission.mean(axis=0)) @ inverse,
    )
    return jax.tree.map(np.float32, (model, dense.draw(model, 200)))


@pytest.mark.slow
def test_whatever_float32_accepts_of_awkward_models_has_three_digits():
    plan, accepted = _plans.Plan("scan", "cyclic"), 0
    for single in map(awkward, range(300)):
        found, trusted = _tasks.attempt("expected_statistics", plan, *single, None, None, None)
        if trusted:
            double = jax.tree.map(np.float64, single)
            assert_three_digits(found, lgssm.expected_statistics(*double, None, "sqrt"))
            accepted += 1
    assert 200 < accepted < 300


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radius", "rotations", "noise", "ending"),
    [(0.995, 24, 0.3, ""), (0.9999, 24, 1e-3, " in float64"), (0.9, 3, 1e-7, " in float64")],
)
def test_settled_covariances_in_float32(radius, rotations, noise, ending):
    single = average_referenced(
        dense.rotations(radius, np.linspace(0.01, 0.6, rotations), 4, noise)
    )
    found = lgssm.smooth(*single)
    assert found.method == "settling" + ending
    assert_three_digits(found, lgssm.smooth(*jax.tree.map(np.float64, single), None, "sqrt"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrap", "usual"),
    [(lambda f: f, "scan"), (jax.jit, "scan in float64")],
    ids=["eager", "traced"],
)
def test_scattered_gaps_in_float32(wrap, usual):
    mask, run = np.random.default_rng(0).random(STEPS) > 0.5, wrap(lgssm.expected_statistics)
    for noise, method in ((1e-6, "scan in float64"), (0.3, usual)):
        model = dense.rotations(0.98, [0.05, 0.6], 2, noise)
        single = jax.tree.map(np.float32, (model, dense.draw(model, STEPS)))
        found, double = run(*single, mask), jax.tree.map(np.float64, single)
        assert found.method == method
        assert_three_digits(found, lgssm.expected_statistics(*double, mask, "scan"))
    slope = wrap(jax.grad(lgssm.log_likelihood))
    found, expected = (slope(*each, mask).transition for each in (single, double))
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_precise_channels_in_float32_with_inputs_fluctuations_and_padding():
    model = dense.random_model(inputs=2, fluctuations=True)
    model = model.replace(emission_cov=1e-7 * model.emission_cov)
    single = jax.tree.map(np.float32, (model, Y[:40], INPUTS[:40]))
    found = lgssm.expected_statistics(*single[:2], inputs=single[2], length=33)
    expected = lgssm.expected_statistics(model, Y[:40], None, "sqrt", inputs=INPUTS[:40], length=33)
    assert found.method == "cyclic"
    assert_three_digits(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.3, 1e-3, 1e-6])
def test_float32_takes_it_over_gaps_too(noise):
    (single, double), mask = slow_oscillators(0.999, noise), np.arange(2000) % 700 > 40
    found = lgssm.expected_statistics(*single, mask)
    assert found.method == "cyclic"
    assert_three_digits(found, lgssm.expected_statistics(*double, mask, "scan"))


@pytest.mark.slow
def test_float32_with_gaps_under_vmap_for_precise_and_noisy_channels():
    model = dense.rotations(0.95, [0.2, 0.5, 1.0], 2, 1.0)
    single = jax.tree.map(np.float32, (model, dense.draw(model, STEPS)))

    def run(noise, model, y, method="auto"):
        model = model.replace(emission_cov=noise * model.emission_cov)
        return lgssm.expected_statistics(model, y, MASK, method)

    noises = np.float32([1e-6, 1])
    found = jax.jit(jax.vmap(run, (0, None, None)))(noises, *single)
    for n, noise in enumerate(noises):
        own = jax.tree.map(lambda x, n=n: x[n], found)
        assert own.method == "cyclic"
        assert_three_digits(own, run(noise, *jax.tree.map(np.float64, single), "scan"))


def slope_error(data, mask=None, method="auto"):
    found = SLOPE(*data, mask, method)
    assert found.emission.dtype == data[1].dtype
    return gap(found, SLOPE(*jax.tree.map(np.float64, data), mask, "sqrt"))


def gap(found, expected):
    pairs = (
        (getattr(found, name), getattr(expected, name))
        for name in ("transition", "transition_cov", "emission", "emission_cov")
    )
    return np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in pairs])


@pytest.mark.slow
@pytest.mark.parametrize("mask", [None, np.arange(2000) % 700 > 40], ids=["whole", "gaps"])
def test_slopes_by_noises_of_which_the_data_tell_little(mask):
    for radius, noise in ((0.995, 0.3), (0.995, 1e-6), (0.995, 1e-9), (0.999999, 0.3)):
        assert slope_error(slow_oscillators(radius, noise)[0], mask) < 1e-3, (radius, noise)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cyclic", "scan", "sqrt", "parallel"])
def test_every_slope_of_awkward_models_is_right(method):
    assert all(slope_error(awkward(seed), method=method) < 1e-3 for seed in range(100))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_slopes_of_their_moments_are_right(dtype):
    def score(model, y, method):
        found = lgssm.expected_statistics(model, y, None, method)
        return found.second_moment.trace() + (found.means**3).sum()

    slope = jax.jit(jax.grad(score), static_argnums=2)
    for single in map(awkward, range(100)):
        expected = slope(*jax.tree.map(np.float64, single), "sqrt")
        found = slope(*jax.tree.map(dtype, single), "auto")
        # A covariance moves symmetrically.
        both = (
            x.replace(**{k: v + v.T for k, v in vars(x).items() if k.endswith("_cov")})
            for x in (found, expected)
        )
        assert gap(*both) < 1e-3


@pytest.mark.slow
def test_the_slopes_of_a_stream_are_right_or_refused():
    def score(model, y):
        start = lgssm.Stream.start(model)
        return jax.lax.scan(lambda s, row: (s.update(model, row), None), start, y)[0].log_likelihood

    slope = jax.jit(jax.grad(score))
    errors = np.array(
        [
            gap(slope(*single), SLOPE(*jax.tree.map(np.float64, single), None, "sqrt"))
            for single in map(awkward, range(300, 600))
        ]
    )
    assert np.nanmax(errors) < 0.02 and np.isnan(errors).mean() < 0.03
    model, y = awkward(377)

    def eager(model):
        last = reduce(lambda s, row: s.update(model, row), y, lgssm.Stream.start(model))
        return last.log_likelihood

    assert np.isfinite(eager(model))
    with pytest.raises(FloatingPointError, match="Use float64"):
        jax.grad(eager)(model)


def test_a_singular_noise_that_rounding_made_indefinite():
    model = dense.rotations(0.9, [0.3, 1.0], 2, 1e-12)
    drive = np.random.default_rng(1).standard_normal(4)
    model = model.replace(transition_cov=np.outer(drive, drive))
    single = jax.tree.map(np.float32, (model, dense.draw(model, 20)))
    assert np.linalg.eigvalsh(np.float64(single[0].transition_cov))[0] < -1e-9
    assert np.isfinite(lgssm.smooth(*single).covs).all()


def test_a_slope_that_is_lost_to_rounding_raises():
    model = dense.rotations(0.99, [0.3], 6, 0.1)
    y, model = dense.draw(model, 20), model.replace(initial_cov=1e18 * np.eye(2))
    assert np.isfinite(lgssm.log_likelihood(model, y, method="sqrt"))
    with pytest.raises(FloatingPointError, match="lost to rounding"):
        jax.grad(lgssm.log_likelihood)(model, y, method="sqrt")
    assert np.isnan(SLOPE(model, y, method="sqrt").emission).all()
