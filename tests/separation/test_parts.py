"""The quick stand-ins for general routines, against those routines."""

import jax
import numpy as np
import pytest

from jaxssm import hmm, switching
from jaxssm.numerics import signals
from jaxssm.separation import _fast, _intake

RNG = np.random.default_rng(0)


def test_the_chains_are_those_of_hmm():
    moves, fits = switching.FAST_MOVES, 30 * RNG.standard_normal((2, 40, 8))
    exact = jax.vmap(hmm.smooth, (None, None, 0))(moves[0], moves, fits)
    probabilities, evidence = _fast._chains(moves, fits)
    np.testing.assert_allclose(probabilities, exact.probabilities, atol=1e-10)
    np.testing.assert_allclose(evidence, exact.log_likelihood)


def test_elimination_solves_every_band_and_time():
    roots, observed = RNG.standard_normal((2, 5, 3, 3)), RNG.standard_normal((2, 4, 3, 5))
    covs, labels = roots @ roots.mT + np.eye(3), np.array([0, 0, 1, 1])
    own, solved = _fast._solved(np.moveaxis(covs, 1, 3), observed, labels, np.ones(3, bool))
    inverses = np.linalg.inv(covs)
    np.testing.assert_allclose(own, np.einsum("btkk->bkt", inverses))
    np.testing.assert_allclose(solved, np.einsum("ftkl,rflt->rfkt", inverses[labels], observed))


def test_a_hole_gets_its_conditional_mean():
    root, holes = RNG.standard_normal((5, 9)), np.arange(5) < 2
    cov, values = root @ root.T, RNG.standard_normal((5, 3)) * ~holes[:, None]
    filled = _intake.filled(cov, values, np.tile(holes, (3, 1)).T)
    np.testing.assert_allclose(
        filled[:2], cov[:2, 2:] @ np.linalg.solve(cov[2:, 2:], values[2:]), 1e-3
    )


@pytest.mark.parametrize("share", [0.2, 0.5, 0.999])
def test_bisection_finds_the_quantile(share):
    x, seen = np.exp(3 * RNG.standard_normal(999)), RNG.random(999) < 0.7
    expected = np.quantile(x[seen], share, method="inverted_cdf")
    assert signals.quantile(x, seen, share) == pytest.approx(expected, rel=2e-4)
