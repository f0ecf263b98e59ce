import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from jaxssm import hmm
from jaxssm.hmm._counts import expected_counts
from jaxssm.numerics import Status

pytestmark = pytest.mark.usefixtures("quick_compile")

MEANS = np.array([[-2.0, 0], [2, 1], [0, -3]])
MASK = np.arange(60) < np.array([60, 60, 45, 30, 60, 0])[:, None]
rng = np.random.default_rng(0)
PATH = (np.cumsum(rng.random(MASK.shape) < 0.1, axis=1) + np.arange(6)[:, None]) % 3
Y = np.where(MASK[..., None], MEANS[PATH] + 0.5 * rng.normal(size=(*MASK.shape, 2)), np.nan)


@pytest.fixture(scope="module")
def start():
    return hmm.initialize(jax.random.key(0), Y, 3, 1, mask=MASK)


def fit(model, y=Y, shrinkage=0.0):
    return hmm.fit(model, y, MASK, shrinkage=shrinkage, tolerance=1e-10)


def test_em_recovers_the_states_and_reports_their_likelihood(start):
    found = fit(start)
    model = found.params
    order = np.linalg.norm(MEANS[:, None] - model.means[:, 0], axis=2).argmin(axis=1)
    assert found.status == Status.CONVERGED
    assert_allclose(model.means[order, 0], MEANS, atol=0.2)
    moves = np.zeros((3, 3))
    np.add.at(moves, (PATH[:, :-1], PATH[:, 1:]), MASK[:, 1:])
    assert_allclose(model.transition[order][:, order], moves / moves.sum(1)[:, None], atol=0.02)

    def score(model):
        def each(y, mask):
            return hmm.log_likelihood(model.initial, model.transition, model.log_emissions(y, mask))

        return jax.vmap(each)(Y, MASK).sum()

    value, gradient = jax.jit(jax.value_and_grad(score))(model)
    assert_allclose(found.objective, value, rtol=1e-10)
    assert_allclose(gradient.means, 0, atol=1e-3)
    assert_allclose(gradient.covs, 0, atol=1e-3)


def test_units_do_not_matter(start):
    units = np.array([1e-6, 1e3])
    scaled = eqx.tree_at(
        lambda m: (m.means, m.covs), start, (start.means * units, start.covs * units**2)
    )
    found = fit(scaled, Y * units, shrinkage=2.0).params
    assert_allclose(found.means / units, fit(start, shrinkage=2.0).params.means, atol=1e-5)


def test_zero_transitions_stay_zero_and_an_unvisited_state_stays_put(start):
    transition = jnp.array([[0.9, 0.1, 0], [0.1, 0.9, 0], [0.2, 0.3, 0.5]])
    model = eqx.tree_at(
        lambda m: (m.initial, m.transition), start, (jnp.array([0.5, 0.5, 0]), transition)
    )
    found = fit(model)
    assert found.status == Status.CONVERGED
    assert found.objective > found.trace[0]
    assert not found.params.transition[:2, 2].any()
    assert_allclose(found.params.transition[2], transition[2])
    assert_allclose(found.params.means[2], start.means[2])


def test_each_member_has_a_status_and_shrinkage_has_a_derivative(start):
    def mean(y, shrinkage):
        found = hmm.fit(start, y, MASK, shrinkage=shrinkage, tolerance=1e-10, accelerate=False)
        return found.params.means[0, 0, 0], found.status

    def slope(y):
        return jax.jvp(lambda s: mean(y, s), (5.0,), (1.0,), has_aux=True)[1:]

    slopes, status = jax.vmap(slope)(np.stack([Y, Y * np.nan]))
    assert status.tolist() == [Status.CONVERGED, Status.NON_FINITE]
    up, down = (fit(start, shrinkage=s).params.means[0, 0, 0] for s in (5.01, 4.99))
    assert_allclose(slopes[0], (up - down) / 0.02, rtol=1e-2)


def test_a_step_of_the_full_float32_mixture_equals_the_textbook_one():
    y = Y[MASK].astype(np.float32)
    weights, means, covs = np.array([0.4, 0.6]), MEANS[:2], np.array([np.eye(2) + 0.3, np.eye(2)])
    parts = np.ones(1), np.ones((1, 1)), weights[None], means[None], covs[None]
    found = hmm.fit(hmm.GaussianMixtureHMM(*parts), y, max_iterations=2, accelerate=False)
    joint = np.log(weights)[:, None] + [
        multivariate_normal(means[k], covs[k]).logpdf(y) for k in (0, 1)
    ]
    assert found.params.covs.dtype == jnp.float32
    assert found.status == Status.ITERATION_LIMIT
    assert_allclose(found.trace[0], logsumexp(joint, axis=0).sum(), rtol=1e-5)
    for k, share in enumerate(softmax(joint, axis=0)):
        assert_allclose(found.params.weights[0, k], share.mean(), rtol=1e-4)
        assert_allclose(found.params.covs[0, k], np.cov(y.T, aweights=share, bias=True), rtol=1e-3)


def test_the_fast_e_step_equals_smoothing_with_many_states():
    rng = np.random.default_rng(1)
    initial, *transition = rng.dirichlet(np.ones(9), 10)
    chain = initial, np.array(transition)
    rows = rng.normal(size=(1, 5, 9))
    fast, exact = jax.jit(expected_counts)(*chain, rows), hmm.smooth(*chain, rows[0])
    assert_allclose(fast.probabilities[0], exact.probabilities)
    assert_allclose(fast.transition_counts[0], exact.transition_counts)


def test_bad_input_is_named(start):
    with pytest.raises(ValueError, match="1 features, but means has 2"):
        hmm.fit(start, Y[..., :1])
    with pytest.raises(ValueError, match="'diagonal' or 'full'"):
        hmm.initialize(jax.random.key(0), Y, 2, covariance="tied")
