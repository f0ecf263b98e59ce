import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats

from jaxssm import dfa, lgssm, simulate
from jaxssm.dfa._drive import Drive
from jaxssm.dfa._network import Cases, expected_moments
from jaxssm.dfa._priors import Gaussian, Scales

pytestmark = pytest.mark.usefixtures("quick_compile")

Y = simulate.modulated_sinusoids(120, seed=100).data.T.reshape(2, 60, 3) * [1, 1e-3, 50] + 7


@pytest.fixture(scope="module")
def linear():
    return jax.device_get(dfa.initialize(Y, [(8, 15), (19, 21)], 200, hidden=0))


def certain(model):
    """The model with point masses for its parameters, and what its bound pays for them."""
    networks = jax.tree.map(
        lambda q: Gaussian(q.mean, np.full_like(q.mean, -15)),
        model._networks,
        is_leaf=lambda x: isinstance(x, Gaussian),
    )
    price = jax.jit(lambda both: both.dynamics.divergence() + both.mixing.divergence())(networks)
    return dataclasses.replace(model, _networks=networks), price


def linear_chain(model, channels=slice(None)):
    dynamics, mixing = model._networks
    offset = model._offset + model._scale * mixing.weights.mean[0, :, -1]
    return lgssm.LGSSM(
        initial_mean=np.zeros(4),
        initial_cov=10 * np.eye(4),
        transition=np.eye(4) + scipy.linalg.block_diag(*dynamics.weights.mean[..., :2]),
        transition_cov=np.diag(np.exp(2 * dynamics.noise.values.mean.ravel())),
        transition_offset=dynamics.weights.mean[..., 2].ravel(),
        emission=(model._scale[:, None] * mixing.weights.mean[0, :, :-1])[channels],
        emission_cov=np.diag((model._scale * np.exp(mixing.noise.values.mean[0]))[channels] ** 2),
        emission_offset=offset[channels],
    )


def kalman(model, y, channels=slice(None)):
    chain = linear_chain(model, channels)
    return jax.device_get([lgssm.smooth(chain, piece[:, channels], method="scan") for piece in y])


def test_without_units_the_bound_is_below_the_kalman_likelihood(linear):
    found = dfa.infer(linear, Y)
    exact = sum(piece.log_likelihood for piece in kalman(linear, Y))
    # Without units the first sweep already finds the best factors.
    assert abs(found.objective - found.trace[0]) < 1e-6 and found.objective < exact


@pytest.mark.parametrize(("length", "channels"), [(60, [0, 1, 2]), (41, [0, 2])])
def test_with_known_parameters_it_is_the_kalman_smoother(linear, length, channels):
    model, price = certain(linear)
    found = dfa.infer(model, Y, length=length, present=np.isin(range(3), channels))
    exact = kalman(model, Y[:, :length], channels)
    assert found.objective + price == pytest.approx(sum(p.log_likelihood for p in exact), abs=1e-5)
    means = np.asarray(found.params.factors)
    np.testing.assert_allclose(means[:, :length], [piece.means for piece in exact], atol=1e-6)
    np.testing.assert_allclose(found.params.factor_cov, exact[0].covs.mean(axis=0), atol=1e-6)
    assert not means[:, length:].any()


@pytest.mark.slow
def test_with_switching_the_bound_is_close_under_the_sum_over_all_paths(linear):
    model, price = certain(linear)
    levels, moves = np.array([[0.05, 2], [0.5, 30]]), np.array([[0.7, 0.3], [0.2, 0.8]])
    drive = Drive.idle(levels, np.stack([moves, moves]), 20)
    model = dataclasses.replace(model, _factors=model._factors._replace(drive=drive))
    found, chain = dfa.infer(model, Y[1], length=50), linear_chain(model)

    def along(path):
        gains = jnp.repeat(jnp.repeat(jnp.take_along_axis(levels, path, 1), 20, 1), 2, 0).T[:50]
        varying = chain.replace(
            transition_cov=gains[:, None] * chain.transition_cov, time_varying="transition_cov"
        )
        prior = jnp.log(jnp.asarray(moves)[path[:, :-1], path[:, 1:]]).sum() + np.log(0.25)
        exact = lgssm.smooth(varying, Y[1, :50], method="scan")
        return prior + exact.log_likelihood, exact.means

    paths = np.array(list(itertools.product([0, 1], repeat=6))).reshape(-1, 2, 3)
    joint, means = jax.jit(jax.vmap(along))(paths)
    chosen = (found.params.drive[::20].T > 1).astype(int)
    (index,) = np.flatnonzero((paths == chosen).all(axis=(1, 2)))
    assert joint[index] - 1e-4 < found.objective + price < scipy.special.logsumexp(joint) + 1e-4
    np.testing.assert_allclose(found.params.factors[:50], means[index], atol=0.01)
    assert not found.params.factors[50:].any()


def test_moments_through_the_units_match_monte_carlo():
    rng, draws = np.random.default_rng(0), 100_000
    root = 0.2 * rng.standard_normal((4, 4))
    cov, means = root @ root.T, rng.standard_normal((4, 5))
    hidden = Gaussian(rng.normal(0, 0.7, (3, 3)), np.full((3, 3), np.log(0.15)))
    block = means[:2], means[2:], cov[:2, :2], cov[2:, :2], np.diag(cov)[2:]
    cases = Cases(np.ones(5), *(part[None] for part in block))
    found = jax.jit(expected_moments)(Gaussian(*(part[None] for part in hidden)), cases)

    x, r = np.split(means + root @ rng.standard_normal((draws, 4, 5)), 2, axis=1)
    affine = np.concatenate([x, np.ones((draws, 1, 5))], axis=1)
    weights = rng.normal(hidden.mean, 0.15, (draws, 3, 3))
    z = np.concatenate([affine, np.tanh(weights @ affine)], axis=1)
    np.testing.assert_allclose(found.zz[0], np.mean(z @ z.mT, axis=0), atol=0.03)
    np.testing.assert_allclose(found.rz[0], np.mean(r @ z.mT, axis=0), atol=0.03)
    np.testing.assert_allclose(found.rr[0], np.sum(r**2, axis=(0, 2)) / draws, atol=0.03)


def test_the_divergence_of_a_hierarchy_matches_monte_carlo():
    rng, normal = np.random.default_rng(0), scipy.stats.norm
    means, sd = np.array([-1.0, 0.5, 2.0, 0.3, 0.2]), 0.3
    draws = rng.normal(means, sd, (200_000, 5))
    values, center, spread = draws[:, :3], draws[:, 3:4], draws[:, 4:]
    prior = [normal.logpdf(values, center, np.exp(spread)), normal.logpdf(center, 0, 5)]
    ratio = normal.logpdf(draws, means, sd) - np.hstack([*prior, normal.logpdf(spread)])
    scales = Scales(*(Gaussian(m, np.log(sd) + 0 * m) for m in (means[:3], *means[3:])))
    assert jax.jit(Scales.divergence)(scales) == pytest.approx(ratio.sum(axis=1).mean(), abs=0.03)
