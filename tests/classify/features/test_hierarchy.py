"""The population's model."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxssm.classify.features import _hierarchy

pytestmark = pytest.mark.usefixtures("quick_compile")

LABELS = np.tile([0, 1], 20)


def subjects(spread):
    """Their shifts are the population's, plus `spread` times as much of their own."""
    rng = np.random.default_rng(0)

    def symmetric(*leading):
        entries = rng.normal(size=(*leading, 1, 5, 5))
        entries[..., 3:, :] = entries[..., 3:] = 0  # two flat channels
        return entries + entries.mT

    common, signs = symmetric(), (2 * LABELS - 1)[:, None, None, None]
    shifts = 0.3 * (common + spread * symmetric(6)) / np.hypot(1, spread)
    return [(signs * shift + symmetric(len(LABELS)), LABELS) for shift in shifts]


def test_a_new_subjects_prior_is_that_of_the_dense_gaussian():
    counts, means, shrinkage = np.array([3.0, 10, 40]), np.array([0.5, -1, 2]), 7.0
    wide = 1e7  # the population's own prior, which is flat
    cov = wide + np.diag(1 / shrinkage + 1 / counts)
    gain = np.linalg.solve(cov, np.full(3, wide))
    prior = _hierarchy.predictive(means.reshape(3, 1, 1, 1, 1), counts, shrinkage, np.ones(3, bool))
    assert prior.shifts.item() == pytest.approx(gain @ means, rel=1e-5)
    assert 1 / prior.worth == pytest.approx(wide * (1 - gain.sum()) + 1 / shrinkage, rel=1e-5)


def test_the_left_out_score_has_a_true_gradient():
    shifts = np.array([[x[y == n].mean(axis=0) for n in (0, 1)] for x, y in subjects(1)])
    given = shifts, np.full(6, 20.0), _hierarchy.rehearsals(subjects(1), 2)
    score = jax.jit(jax.value_and_grad(lambda log: _hierarchy.left_out_score(log, 0.0, *given)))
    assert_allclose(score(1.0)[1], (score(1.001)[0] - score(0.999)[0]) / 0.002, rtol=1e-4)


def test_subjects_who_are_alike_count_for_more():
    alike, unlike = (_hierarchy.fit_population(subjects(spread)).worth for spread in (0, 3))
    shrinkage = 1 / 2 / (0.3**2 * 0.9)  # σ² / τ², for the half difference of two epochs
    truth = 1 / (1 / shrinkage + (1 / shrinkage + 1 / 20) / 6)
    assert unlike == pytest.approx(truth, rel=0.3) and alike > 2 * unlike
