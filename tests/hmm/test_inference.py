import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from jaxssm import hmm

pytestmark = pytest.mark.usefixtures("quick_compile")

STEPS, STATES = 5, 3
PATHS = np.array(list(itertools.product(range(STATES), repeat=STEPS)))


def chain(kind, seed=0):
    rng = np.random.default_rng(seed)
    initial = rng.dirichlet(np.ones(STATES))
    shape = (STEPS - 1, STATES) if kind == "varying" else STATES
    transition = rng.dirichlet(np.ones(STATES), shape)
    emissions = rng.normal(size=(STEPS, STATES))
    mask = np.ones(STEPS, bool)
    if kind == "masked":
        mask[[0, 3]] = False
        emissions[~mask] = np.nan
    if kind == "zeros":
        initial = np.array([1.0, 0, 0])
        transition = np.array([[0.6, 0.4, 0], [0, 0.7, 0.3], [0, 0, 1]])
        emissions[3, 0] = -np.inf
    return initial, transition, emissions, mask


def enumerate_paths(initial, transition, emissions, mask):
    """log p(path, y) for every path."""
    moves = np.broadcast_to(transition, (STEPS - 1, STATES, STATES))
    prior = initial[PATHS[:, 0]] * moves[range(STEPS - 1), PATHS[:, :-1], PATHS[:, 1:]].prod(1)
    with np.errstate(divide="ignore"):
        return np.log(prior) + emissions[range(STEPS), PATHS][:, mask].sum(1)


def marginals(log_joint):
    weights = np.exp(log_joint - logsumexp(log_joint))
    visits = np.eye(STATES)[PATHS]
    return (
        np.einsum("p,pti->ti", weights, visits),
        np.einsum("p,pti,ptj->tij", weights, visits[:, :-1], visits[:, 1:]),
    )


kinds = pytest.mark.parametrize("kind", ["constant", "varying", "masked", "zeros"])


methods = pytest.mark.parametrize("method", ["scan", "parallel"])


@kinds
@methods
def test_recursions_equal_enumeration(kind, method):
    arguments = chain(kind)
    log_joint = enumerate_paths(*arguments)
    singles, pairs = marginals(log_joint)
    smoothed, path = (f(*arguments, method=method) for f in (hmm.smooth, hmm.viterbi))
    assert_allclose(hmm.log_likelihood(*arguments, method=method), logsumexp(log_joint), rtol=1e-12)
    assert_allclose(smoothed.probabilities, singles, atol=1e-12)
    counts = pairs if kind == "varying" else pairs.sum(0)
    assert_allclose(smoothed.transition_counts, counts, atol=1e-12)
    assert path.states.tolist() == PATHS[log_joint.argmax()].tolist()
    assert_allclose(path.log_probability, log_joint.max(), rtol=1e-12)
    filtered = hmm.filter(*arguments, method=method).probabilities
    for step in range(STEPS):
        past = arguments[3] & (np.arange(STEPS) <= step)
        expected = marginals(enumerate_paths(*arguments[:3], past))[0][step]
        assert_allclose(filtered[step], expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["varying", "zeros"])
def test_sampled_paths_follow_the_posterior(kind):
    arguments, draws = chain(kind), 20_000
    keys = jax.random.split(jax.random.key(0), draws)
    paths = np.asarray(jax.vmap(lambda key: hmm.sample_path(key, *arguments))(keys))
    seen = np.bincount(paths @ STATES ** np.arange(STEPS)[::-1], minlength=len(PATHS))
    log_joint = enumerate_paths(*arguments)
    expected = draws * np.exp(log_joint - logsumexp(log_joint))
    assert not seen[expected == 0].any()
    assert np.all(np.abs(seen - expected) < 4.5 * np.sqrt(expected + 1))


def test_the_associative_scan_has_no_loop_and_draws_the_same_paths():
    key, arguments = jax.random.key(0), chain("varying")
    draws = [hmm.sample_path(key, *arguments, method=m) for m in ("scan", "parallel")]
    assert draws[0].tolist() == draws[1].tolist()
    for task in (hmm.smooth, hmm.viterbi):
        program = jax.make_jaxpr(lambda task=task: task(*arguments, method="parallel"))()
        assert "scan[" not in str(program) and "while[" not in str(program)
    with pytest.raises(ValueError, match="method must be one of"):
        hmm.filter(*arguments, method="cyclic")


def test_the_associative_scan_keeps_a_state_that_falls_far_behind_in_float32():
    emissions = np.zeros((300, 2), np.float32)
    emissions[:-1, 0], emissions[-1, 1] = -2, -np.inf
    chain = np.float32([1, 0]), np.float32([[0.5, 0.5], [0, 1]]), emissions
    found = hmm.smooth(*chain, method="parallel")
    assert_allclose(found.log_likelihood, 299 * (np.log(0.5) - 2), rtol=1e-6)
    assert_allclose(found.probabilities[:, 0], 1, atol=1e-3)


@jax.jit
@jax.value_and_grad
def summary(parameters, mask):
    smoothed = hmm.smooth(*parameters, mask).probabilities[2, 1]
    filtered = hmm.filter(*parameters, mask).probabilities[2, 1]
    best = hmm.viterbi(*parameters, mask).log_probability
    return hmm.log_likelihood(*parameters, mask) + smoothed + filtered + best


@pytest.mark.parametrize("kind", ["masked", "zeros"])
def test_gradients_equal_finite_differences(kind):
    *parameters, mask = chain(kind)
    gradients = summary(parameters, mask)[1]
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    rng = np.random.default_rng(1)
    direction = [rng.normal(size=p.shape) * (p != 0) for p in parameters]
    up, down = (
        summary([p + h * d for p, d in zip(parameters, direction, strict=True)], mask)[0]
        for h in (1e-6, -1e-6)
    )
    slope = sum(np.sum(g * d) for g, d in zip(gradients, direction, strict=True))
    assert_allclose(slope, (up - down) / 2e-6, rtol=1e-6)


def test_an_impossible_sequence_scores_minus_infinity_without_nan():
    initial, transition, emissions, mask = chain("zeros")
    emissions[1, :2] = -np.inf
    smoothed = hmm.smooth(initial, transition, emissions, mask)
    assert smoothed.log_likelihood == -np.inf
    assert not smoothed.probabilities.any()


def test_float32_keeps_a_state_that_falls_far_behind():
    emissions = np.array([[0, -500], [-2000, 0]], np.float32)
    smoothed = hmm.smooth(np.float32([0.5, 0.5]), np.eye(2, dtype=np.float32), emissions)
    assert smoothed.probabilities.dtype == jnp.float32
    assert_allclose(smoothed.probabilities, [[0, 1], [0, 1]])
    assert_allclose(smoothed.log_likelihood, np.log(0.5) - 500, rtol=1e-6)


def test_one_step():
    arguments = [0.25, 0.75], np.eye(2), np.log([[0.9, 0.1]])
    assert_allclose(hmm.smooth(*arguments).probabilities, [[0.75, 0.25]])
    assert hmm.viterbi(*arguments).states.tolist() == [0]


@pytest.mark.parametrize("function", [hmm.log_likelihood, hmm.filter, hmm.smooth, hmm.viterbi])
def test_vmap(function):
    members = [chain("constant"), chain("zeros")]
    batch = jax.jit(jax.vmap(function))(*map(np.stack, zip(*members, strict=True)))
    for found, alone in zip(*map(jax.tree.leaves, (batch, function(*members[1]))), strict=True):
        assert_allclose(found[1], alone, atol=1e-12)


@pytest.mark.parametrize(
    ("position", "value", "message"),
    [
        (0, np.ones(2), "initial must have shape"),
        (1, np.ones((STEPS, STATES, STATES)), r"or \(4, 3, 3\) if it changes"),
        (1, -np.ones((STATES, STATES)), "must hold probabilities"),
        (2, np.full((STEPS, STATES), np.nan), "mask="),
        (2, np.ones(STEPS), "log_emissions must have shape"),
        (3, np.ones(2, bool), "mask must have shape"),
    ],
)
def test_bad_input_is_named(position, value, message):
    arguments = list(chain("constant"))
    arguments[position] = value
    with pytest.raises(ValueError, match=message):
        hmm.log_likelihood(*arguments)
