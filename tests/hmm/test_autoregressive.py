import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from jaxssm import Status, hmm

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
# Two rhythms of one power, which no state without a past could tell apart.
TRUTH = hmm.AutoregressiveHMM(
    np.array([0.5, 0.5]),
    np.array([[0.98, 0.02], [0.02, 0.98]]),
    np.array([[[[a, 0.1], [0, a]], -0.8 * np.eye(2)] for a in (1.0, -1.0)]),
    np.array([[0.5, 0], [0, -0.5]]),
    np.array([[[1, 0.3], [0.3, 0.5]]] * 2),
)
PATH = np.cumsum(RNG.random(3000) < 0.02) % 2
Y = RNG.multivariate_normal([0, 0], TRUTH.covs[0], 3000) + TRUTH.offsets[PATH]
for t in range(2, len(Y)):
    Y[t] += TRUTH.coefficients[PATH[t], 0] @ Y[t - 1] + TRUTH.coefficients[PATH[t], 1] @ Y[t - 2]
MASK = np.arange(3000) % 500 != 5
HOLED = np.where(MASK[:, None], Y, np.nan)


def chain(model, y=HOLED):
    return model.initial, model.transition, model.log_emissions(y, MASK)


def test_the_emissions_are_gaussians_given_a_past_that_was_seen():
    found = np.asarray(TRUTH.log_emissions(HOLED, MASK))
    assert np.flatnonzero(~found[:20].any(axis=1)).tolist() == [0, 1, 5, 6, 7]
    for state, (near, far) in enumerate(TRUTH.coefficients):
        mean = TRUTH.offsets[state] + near @ Y[9] + far @ Y[8]
        assert_allclose(found[10, state], multivariate_normal(mean, TRUTH.covs[0]).logpdf(Y[10]))


def test_a_fit_finds_the_rhythms_in_any_units_and_its_objective_is_the_likelihood():
    def fit(y):
        return hmm.fit(hmm.initialize(KEY, y, 2, covariance="full", mask=MASK, order=2), y, MASK)

    found = fit(HOLED)
    model, order = found.params, np.argsort(-found.params.coefficients[:, 0, 0, 0])
    assert found.status == Status.CONVERGED
    for name in ("coefficients", "offsets", "covs"):
        assert_allclose(getattr(model, name)[order], getattr(TRUTH, name), atol=0.1)
    assert np.mean(np.argsort(order)[hmm.viterbi(*chain(model)).states] == PATH) > 0.97
    assert_allclose(found.objective, hmm.log_likelihood(*chain(model)))
    assert found.objective > hmm.log_likelihood(*chain(TRUTH))
    volts = fit(HOLED * [1e-6, 1e3] + [1e-3, 0])
    counted = np.count_nonzero(chain(model)[2][:, 0])
    assert_allclose(volts.objective + counted * np.log(1e-3), found.objective, rtol=1e-6)


def test_one_state_is_least_squares():
    model = hmm.fit(hmm.initialize(KEY, Y, 1, order=1), Y).params
    ins = np.column_stack([Y[:-1], np.ones(len(Y) - 1)])
    weights, squares = np.linalg.lstsq(ins, Y[1:])[:2]
    assert_allclose(np.column_stack([model.coefficients[0, 0], model.offsets[0]]), weights.T, 1e-6)
    assert_allclose(model.covs[0], squares / len(ins), 1e-6)


@pytest.mark.slow
def test_restarts_of_plain_em_with_shrinkage_rise_in_float32_by_either_scan():
    y = np.float32(Y[:96]).reshape(3, 32, 2)

    def traces(method):
        def fit(key):
            start = hmm.initialize(key, y, 3, order=2)
            options = {"max_iterations": 6, "accelerate": False, "method": method}
            return hmm.fit(start, y, shrinkage=2.0, **options).trace

        return jax.vmap(fit)(jax.random.split(KEY))

    found = traces("parallel")
    assert found.dtype == np.float32 and np.all(np.diff(found) > 0)
    assert_allclose(found, traces("scan"), rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hmm.initialize(KEY, Y, 2, 3, order=1), "one component"),
        (lambda: hmm.initialize(KEY, Y, 2, order=-1), "order must be a whole number"),
        (lambda: hmm.initialize(KEY, Y[:3], 2, order=3), "needs more than the order"),
        (lambda: hmm.fit(TRUTH, Y[:, :1]), "y has 1 features, but offsets has 2"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
