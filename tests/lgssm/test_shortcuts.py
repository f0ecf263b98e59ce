"""What "auto" does on long sequences: cyclic reduction over gaps, and settled covariances."""

import re

import jax
import numpy as np
import pytest

from jaxssm import lgssm
from jaxssm.lgssm import _parallel, _plans, _runs, _settling, _tasks
from jaxssm.lgssm._problem import pose
from jaxssm.numerics import _backend, _serial
from tests.lgssm import dense
from tests.lgssm.dense import assert_matches

pytestmark = pytest.mark.usefixtures("quick_compile")

STEPS = 600
RNG = np.random.default_rng(0)
Y, INPUTS = RNG.standard_normal((2, STEPS, 2))
MASK = np.ones((STEPS, 2), bool)
MASK[[0, 41, 42, 43, 599]], MASK[200:233], MASK[300:470, 1] = False, False, False
HOLED = np.where(MASK, Y, np.nan)


def test_any_runs_and_any_length_equal_a_dense_gaussian(monkeypatch):
    monkeypatch.setattr(_runs, "_TILE_ENTRIES", 0)  # so that a level takes several tiles
    model, plan = (
        dense.random_model(inputs=2, fluctuations=True),
        _plans.Plan("scan", "cyclic", _runs.Room(4, 40)),
    )
    for seed, length in enumerate([1, 2, 33, 64, 65, 99, 100, 100, 100]):
        rng = np.random.default_rng(seed)
        mask = (rng.random((100, 2)) < 0.6)[np.cumsum(rng.random(100) < seed / 80)]
        mask[0, 0] = True
        data = np.where(mask, Y[:100], np.nan), mask, INPUTS[:100], np.array(length)
        found, trusted = _tasks.attempt("expected_statistics", plan, model, *data)
        assert trusted
        assert_matches(found, dense.posterior(model, Y[:length], mask[:length], INPUTS))


def test_gaps_under_jit_and_vmap_equal_the_scan_whether_or_not_the_shortcut_serves():
    both = jax.jit(jax.vmap(lgssm.expected_statistics, (None, None, 0)))
    crowded = RNG.random((STEPS, 2)) < 0.5
    for model, mask in (
        (dense.random_model(), MASK),
        (dense.random_model(), crowded),
        (dense.companion(), MASK),
    ):
        found = both(model, Y, np.array([mask, MASK[::-1]]))
        for n, each in enumerate([mask, MASK[::-1]]):
            expected = lgssm.expected_statistics(model, Y, each, "scan")
            assert_matches(jax.tree.map(lambda x, n=n: x[n], found), expected, 1e-7)


@pytest.mark.slow
def test_derivatives_over_gaps_equal_the_scans():
    model = dense.random_model(inputs=2, fluctuations=True)

    def derivatives(method):
        def score(model, y):
            return lgssm.log_likelihood(model, y, MASK, method, inputs=INPUTS)

        def scaled(scale):
            return score(model.replace(transition=scale * model.transition), HOLED)

        slopes, by_y = jax.jit(jax.grad(score, (0, 1)))(model, HOLED)
        # A covariance moves symmetrically.
        slopes = [
            x + x.T if "_cov" in k or "fluct" in k else x
            for k, x in vars(slopes).items()
            if k != "time_varying"
        ]
        return slopes, by_y, jax.jit(jax.grad(jax.grad(scaled)))(1.0)

    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-8),
        derivatives("auto"),
        derivatives("scan"),
    )


def test_a_gap_that_would_be_lost_to_rounding_goes_to_the_scan():
    model = lgssm.LGSSM(
        np.zeros(2),
        np.eye(2),
        np.triu(np.ones((2, 2))),
        np.diag([1e-6, 1]),
        np.eye(1, 2),
        np.eye(1),
    )
    mask = np.abs(np.arange(STEPS) - 300) > 250
    found, expected = (
        lgssm.expected_statistics(model, Y[:, :1], mask, m) for m in ("auto", "scan")
    )
    np.testing.assert_array_equal(found.means, expected.means)


@pytest.mark.parametrize("model", [dense.random_model(inputs=2), dense.companion()])
def test_settled_covariances_equal_the_scans(model):
    inputs = None if model.transition_input is None else INPUTS
    settled = jax.jit(lambda: _settling._Tiles(pose(model, HOLED, MASK, inputs)).forward()[2])()
    assert 4 < settled.sum() < len(settled) - 4
    found, expected = (lgssm.smooth(model, HOLED, MASK, m, inputs=inputs) for m in ("auto", "scan"))
    assert_matches(found, expected, 1e-9)


@pytest.mark.slow
def test_the_settling_filter_under_vmap_and_grad():
    def last(scale, method):
        model = dense.random_model()
        found = lgssm.filter(
            model.replace(transition=scale * model.transition), HOLED, MASK, method
        )
        return found.covs[500].sum() + found.means[500].sum() + found.log_likelihood

    scales = np.array([0.5, 1.0])
    expected = jax.vmap(jax.value_and_grad(last), (0, None))(scales, "scan")
    np.testing.assert_allclose(jax.vmap(last, (0, None))(scales, "auto"), expected[0])
    np.testing.assert_allclose(jax.grad(last)(1.0, "auto"), expected[1][1])


def test_a_covariance_that_only_comes_round_again_has_not_settled():
    turning = dense.rotations(1.0, [2 * np.pi / 16], 2).replace(initial_cov=np.diag([1.0, 4]))
    mask = np.zeros(STEPS, bool)
    assert_matches(lgssm.filter(turning, Y, mask), lgssm.filter(turning, Y, mask, "scan"))


def test_the_likelihood_keeps_its_digits_beside_a_precise_sensor():
    model = dense.rotations(0.9, np.linspace(0.01, 0.6, 8), 2, 1e-9)
    y = dense.draw(model, 100)
    found, expected = (lgssm.log_likelihood(model, y, None, m) for m in ("cyclic", "sqrt"))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    fit = lgssm.fit_em(model, y, max_iterations=2)
    expected = lgssm.log_likelihood(fit.params, y, None, "sqrt")
    np.testing.assert_allclose(fit.objective, expected, atol=1e-6)


def test_a_result_says_what_ran_under_jit():
    traced = jax.jit(lgssm.expected_statistics)
    assert [traced(m, Y[:20]).method for m in (dense.random_model(), dense.companion())] == [
        "cyclic",
        "two-filter",
    ]
    assert lgssm.filter(dense.random_model(), Y).method == "settling"


@pytest.mark.slow
def test_an_accelerator_falls_back_on_the_associative_scan(monkeypatch):
    monkeypatch.setattr(_backend, "_platform", lambda: "gpu")
    y, traced = Y[:16], jax.jit(lgssm.expected_statistics)
    # Its state is seen exactly, a step after the noise came in.
    late = dense.companion().replace(emission=np.eye(2, 3, 1))
    for model, method in (
        (dense.random_model(), "cyclic"),
        (dense.companion(), "parallel"),
        (late, "parallel"),
    ):
        found = traced(model, y)
        assert found.method == method
        assert_matches(found, dense.posterior(model, y), 1e-6)
    found = lgssm.innovations(*jax.tree.map(np.float32, (dense.random_model(), y)), MASK[:16])
    expected = lgssm.innovations(dense.random_model(), y, MASK[:16], "scan")
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nothing_goes_step_by_step_on_an_accelerator(monkeypatch, dtype):
    def score(model, y):
        tasks = lgssm.expected_statistics, lgssm.smooth
        return lgssm.log_likelihood(model, y) + sum(task(model, y).means.sum() for task in tasks)

    monkeypatch.setattr(_backend, "_platform", lambda: "gpu")
    monkeypatch.setattr(_serial, "_SMALL", np.inf)  # Its loops are for a CPU alone.
    data = jax.tree.map(dtype, (dense.random_model(), np.zeros((2**16, 2))))
    text = str(jax.make_jaxpr(lambda *data: (score(*data), jax.grad(score)(*data)))(*data))
    assert max(map(int, re.findall(r"length=(\d+)", text))) <= 2 * 16


def test_the_associative_scan_in_chunks_equals_a_dense_gaussian(monkeypatch):
    # Six chunks of four steps, of which one is idle.
    monkeypatch.setattr(_parallel, "_ENTRIES", 40)
    model, data = dense.random_model(inputs=2, fluctuations=True), (Y[:23], MASK[:23], "parallel")
    found = lgssm.expected_statistics(model, *data, inputs=INPUTS[:23], length=18)
    assert_matches(found, dense.posterior(model, Y[:18], MASK[:18], INPUTS))
