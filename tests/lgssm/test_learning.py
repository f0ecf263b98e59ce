import jax
import numpy as np
import optax
import pytest

from jaxssm import Status, lgssm
from tests.lgssm import dense

pytestmark = pytest.mark.usefixtures("quick_compile")

TRUTH = dense.rotations(0.95, [0.5], 3)
START = dense.rotations(0.7, [0.8], 3, noise=1, seed=1)
Y = dense.draw(TRUTH, 1000)


def test_one_em_step_on_ragged_sequences_is_the_textbooks():
    model, lengths = dense.random_model(states=2), np.array([12, 5, 9, 2])
    y = np.random.default_rng(0).standard_normal((4, 12, 2))
    found = lgssm.fit_em(model, y, length=lengths, max_iterations=2, accelerate=False)
    each = [dense.posterior(model, row[:n]) for row, n in zip(y, lengths, strict=True)]
    second, cross, first, last = (
        sum(getattr(one, f"{name}_moment") for one in each)
        for name in ("second", "cross", "initial", "final")
    )
    rows = np.concatenate([row[:n] for row, n in zip(y, lengths, strict=True)])
    seen = rows.T @ np.concatenate([one.means for one in each])
    mean = np.mean([one.means[0] for one in each], axis=0)
    transition, emission = np.linalg.solve(second - last, cross).T, seen @ np.linalg.inv(second)
    expected = lgssm.LGSSM(
        mean,
        first / 4 - np.outer(mean, mean),
        transition,
        (second - first - transition @ cross) / (len(rows) - 4),
        emission,
        (rows.T @ rows - emission @ seen.T) / len(rows),
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found.params, expected)
    np.testing.assert_allclose(found.trace[0], sum(one.log_likelihood for one in each))
    assert found.status == Status.ITERATION_LIMIT


@pytest.mark.slow
def test_em_and_gradients_find_one_optimum_with_gaps_inputs_and_frozen_parameters():
    rng = np.random.default_rng(0)
    truth, inputs = dense.random_model(states=2, inputs=1), rng.standard_normal((300, 1))
    mask = rng.random((300, 2)) < 0.8
    y = np.where(mask, lgssm.simulate(jax.random.key(0), truth, 300, inputs=inputs)[1], np.nan)
    frozen = ["emission", "transition_offset", "transition_cov"]
    start = truth.replace(transition=0.5 * truth.transition, emission_cov=3 * np.eye(2))
    options = {"inputs": inputs, "frozen": frozen, "tolerance": 1e-10, "max_iterations": 2000}
    em, ascent = (fit(start, y, mask, **options) for fit in (lgssm.fit_em, lgssm.fit_gradient))
    np.testing.assert_allclose(em.objective, ascent.objective, atol=1e-4)
    for found in (em, ascent):
        assert found.status == Status.CONVERGED
        expected = dense.posterior(found.params, y, mask, inputs).log_likelihood
        np.testing.assert_allclose(found.objective, expected)
        assert expected > dense.posterior(truth, y, mask, inputs).log_likelihood
        for name in [*frozen, "initial_cov"]:
            np.testing.assert_array_equal(getattr(found.params, name), getattr(start, name))


ADAM = optax.adam(0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [lgssm.fit_em, lambda *data: lgssm.fit_gradient(*data, optimizer=ADAM)],
    ids=["em", "adam"],
)
def test_a_rhythm_is_learnt_in_any_units(fit):
    scores = []
    for scale in (1, 1e-13):
        start = START.replace(emission=scale * START.emission, emission_cov=scale**2 * np.eye(3))
        found = fit(start, scale * Y)
        pole = np.linalg.eigvals(found.params.transition)[0]
        np.testing.assert_allclose([abs(pole), abs(np.angle(pole))], [0.95, 0.5], atol=0.02)
        scores.append(found.objective + Y.size * np.log(scale))
    np.testing.assert_allclose(*scores, atol=0.01)


@pytest.mark.slow
def test_em_keeps_an_autoregression_in_companion_form():
    truth = dense.companion()
    start = truth.replace(transition=np.eye(3, k=-1), transition_cov=np.diag([3.0, 0, 0]))
    found = lgssm.fit_em(start, dense.draw(truth, 2000), frozen=["emission", "emission_cov"]).params
    np.testing.assert_allclose(found.transition[0], truth.transition[0], atol=0.06)
    np.testing.assert_array_equal(found.transition[1:], truth.transition[1:])
    np.testing.assert_allclose(found.transition_cov, truth.transition_cov, rtol=0.1)


@pytest.mark.slow
def test_a_stable_fit_stays_stable_on_explosive_data():
    y, one = 1.05 ** np.arange(100.0)[:, None], np.eye(1)
    start = lgssm.LGSSM(np.ones(1), one, 0.9 * one, one, one, one)
    frozen = ["initial_mean", "emission", "emission_cov", "transition_cov"]
    radii = [
        lgssm.fit_gradient(start, y, None, "scan", frozen=frozen, stable=stable).params.transition
        for stable in (True, False)
    ]
    assert 0.99 < radii[0] <= 1
    np.testing.assert_allclose(radii[1], 1.05, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_em_stays_finite_on_degenerate_channels(dtype):
    y = Y[:300]
    half_flat = y * np.where((np.arange(300)[:, None] > 150) & (np.arange(3) == 0), 0, 1)
    duplicate = y[:, [0, 0, 2]] + 1e-7 * y
    for data in (half_flat, duplicate, y * [1, 1, 0]):
        start, data = jax.tree.map(dtype, (START, data))
        found = lgssm.fit_em(start, data, max_iterations=300, tolerance=0, accelerate=False)
        assert found.status in (Status.CONVERGED, Status.ITERATION_LIMIT)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
        assert found.objective.dtype == dtype and found.objective > found.trace[0] + 100
        assert np.linalg.eigvalsh(np.float64(found.params.emission_cov)).min() > 0


@pytest.mark.slow
def test_one_bad_member_of_a_vmap_spoils_only_itself():
    batch = np.stack([Y, np.where(Y > 3, np.nan, Y)])
    found = jax.vmap(lambda y: lgssm.fit_em(START, y))(batch)
    assert list(found.status) == [Status.CONVERGED, Status.NON_FINITE]
    np.testing.assert_allclose(found.objective[0], lgssm.fit_em(START, Y).objective, atol=1e-2)
