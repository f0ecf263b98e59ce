import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from jaxssm import lgssm
from jaxssm.lgssm import _reduction, _sequential
from tests.lgssm import dense
from tests.lgssm.dense import METHODS, assert_matches

pytestmark = pytest.mark.usefixtures("quick_compile")

RNG = np.random.default_rng(0)
Y, INPUTS = RNG.standard_normal((2, 40, 2))
MASK = RNG.random((40, 2)) < 0.7
MASK[[0, 7, 8, 39]] = False
HOLED = np.where(MASK, Y, np.nan)


@pytest.mark.parametrize("method", METHODS)
def test_every_length_equals_a_dense_gaussian(method):
    model = dense.random_model(inputs=2, fluctuations=True)
    for length in range(1, 41):
        y = np.where(np.arange(40)[:, None] < length, Y, np.nan)
        found = lgssm.expected_statistics(model, y, method=method, inputs=INPUTS, length=length)
        assert_matches(found, dense.posterior(model, Y[:length], inputs=INPUTS))


@pytest.mark.parametrize("group", [4, 16])
def test_the_larger_groups_of_long_sequences_end_anywhere(group, monkeypatch):
    monkeypatch.setattr(_reduction, "_group_size", lambda *_: group)
    model = dense.random_model(fluctuations=True)
    y = Y[: 30 + group // 4]  # A shape of its own, so that no other group's program is used.
    for length in range(1, len(y) + 1):
        found = lgssm.expected_statistics(model, y, method="cyclic", length=length)
        assert_matches(found, dense.posterior(model, y[:length]))


@pytest.mark.parametrize("steps", [1, 2, 17, 38])
def test_cyclic_reduction_without_padding(steps):
    model = dense.random_model(steps, channels=2, states=1 + steps % 3)
    found = lgssm.expected_statistics(model, Y[:steps], method="cyclic")
    assert_matches(found, dense.posterior(model, Y[:steps]))


@pytest.mark.parametrize("method", METHODS[:3])
def test_gaps_inputs_and_time_variation(method):
    model = dense.random_model(inputs=2, fluctuations=True, varying=40)
    found = lgssm.smooth(model, HOLED, MASK, method, inputs=INPUTS)
    assert_matches(found, dense.posterior(model, Y, MASK, INPUTS))


@pytest.mark.parametrize("method", METHODS[:3])
def test_the_filter_sees_only_the_past(method):
    model = dense.random_model()
    found = lgssm.filter(model, HOLED, MASK, method)
    for t in (1, 8, 39):
        expected = dense.posterior(model, Y[: t + 1], MASK[: t + 1])
        np.testing.assert_allclose(found.means[t], expected.means[-1], atol=1e-9)
        np.testing.assert_allclose(found.covs[t], expected.covs[-1], atol=1e-9)
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize("method", ["scan", "sqrt"])
def test_innovations_are_the_whitened_observations(method):
    model = dense.random_model()
    mean, cov, _ = dense.joint(model, 40)
    seen = 120 + np.flatnonzero(MASK)
    expected = np.linalg.solve(np.linalg.cholesky(cov[np.ix_(seen, seen)]), Y[MASK] - mean[seen])
    found = np.asarray(lgssm.innovations(model, HOLED, MASK, method))
    np.testing.assert_allclose(found[MASK], expected, atol=1e-9)
    assert not found[~MASK].any()


@pytest.mark.parametrize("method", ["auto", "scan", "sqrt"])
def test_singular_noise(method):
    found = lgssm.smooth(dense.companion(), HOLED, MASK, method)
    assert_matches(found, dense.posterior(dense.companion(), Y, MASK), 1e-7)


def test_many_states_of_which_one_is_seen_exactly():
    transition = np.eye(20, k=-1)
    transition[0] = 0.9 * RNG.dirichlet(np.ones(20))
    start, noise = dense.covariance(RNG, 20), np.diag(np.eye(20)[0])
    model = lgssm.LGSSM(
        np.zeros(20), start, transition, noise, 0.3 * np.eye(1, 20), np.zeros((1, 1))
    )
    assert_matches(lgssm.smooth(model, Y[:12, :1]), dense.posterior(model, Y[:12, :1]), 1e-7)
    for cov in lgssm.filter(model, Y[:12, :1]).covs:
        lgssm.Stream.start(model.replace(initial_cov=cov))  # which refuses an invalid one


def test_auto_serves_singular_noise_under_jit():
    both = jax.jit(lgssm.log_likelihood)
    for model in (dense.companion(), dense.random_model()):
        np.testing.assert_allclose(both(model, Y), dense.posterior(model, Y).log_likelihood)


def test_long_sequences_are_filtered_in_chunks_to_the_same_result(monkeypatch):
    monkeypatch.setattr(_sequential, "_STORED_ENTRIES", 0)
    model, rows = dense.random_model(), MASK[:31, 0]
    expected = dense.posterior(model, Y[:31], rows)
    assert_matches(lgssm.expected_statistics(model, Y[:31], rows), expected)
    np.testing.assert_allclose(lgssm.log_likelihood(model, Y[:31], rows), expected.log_likelihood)


@pytest.mark.parametrize("method", METHODS)
def test_statsmodels_agrees_in_any_units(method):
    model = dense.random_model(1).replace(initial_mean=np.full(3, 100.0))
    y, mask = dense.draw(model, 40), MASK | (method == "cyclic")
    for scale in (1e-13, 1e-6, 1, 1e3):
        scaled = model.replace(
            emission=scale * model.emission, emission_cov=scale**2 * model.emission_cov
        )
        peer = KalmanSmoother(2, 3, tolerance=0)
        peer.bind(np.where(mask, scale * y, np.nan))
        peer["design"], peer["obs_cov"] = scaled.emission, scaled.emission_cov
        peer["transition"], peer["state_cov"] = model.transition, model.transition_cov
        peer["selection"] = np.eye(3)
        peer.initialize_known(model.initial_mean, model.initial_cov)
        expected = dense.posterior(model, y, mask)
        expected.log_likelihood -= mask.sum() * np.log(scale)
        found = lgssm.expected_statistics(scaled, scale * y, mask, method)
        assert_matches(found, expected, 1e-7)
        smoothed = peer.smooth()
        np.testing.assert_allclose(found.means, smoothed.smoothed_state.T, atol=1e-8)
        np.testing.assert_allclose(found.log_likelihood, smoothed.llf_obs.sum())


def test_a_padded_batch_equals_a_loop():
    model, lengths = dense.random_model(), np.array([40, 1, 23])
    inside = np.arange(40) < lengths[:, None]
    batch = np.where(inside[..., None], Y, np.nan)
    by_mask = jax.vmap(lambda y, mask: lgssm.log_likelihood(model, y, mask))(batch, inside)
    by_length = jax.vmap(lambda y, n: lgssm.log_likelihood(model, y, length=n))(batch, lengths)
    expected = [dense.posterior(model, Y[:n]).log_likelihood for n in lengths]
    np.testing.assert_allclose(by_mask, expected)
    np.testing.assert_allclose(by_length, expected)


def test_time_variation_is_not_guessed_when_steps_equal_channels():
    model = dense.random_model(states=2).replace(emission_offset=np.array([5.0, -5.0]))
    expected = dense.posterior(model.replace(emission_offset=None), Y[:2] - [5, -5])
    np.testing.assert_allclose(lgssm.log_likelihood(model, Y[:2]), expected.log_likelihood)
    with pytest.raises(ValueError, match=r"emission_offset .* time_varying=\['emission_offset'\]"):
        lgssm.log_likelihood(model.replace(emission_offset=np.ones((2, 2))), Y[:2])


def test_float32_stays_accurate_near_the_unit_circle():
    model = dense.rotations(0.9999, [0.01, 0.2], 2)
    y = dense.draw(model, 100_000)
    single = jax.tree.map(np.float32, (model, y))
    found = lgssm.smooth(*single)
    assert found.covs.dtype == np.float32
    assert np.linalg.eigvalsh(np.asarray(found.covs, float)).min() >= 0
    np.testing.assert_allclose(found.log_likelihood, lgssm.log_likelihood(model, y), rtol=1e-4)
