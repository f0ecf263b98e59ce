import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxssm import bcg
from jaxssm.bcg._start import best_path

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)


def filled(times, capacity):
    return np.pad(times, (0, capacity - len(times)), constant_values=np.inf)


def test_without_a_likelihood_the_count_is_that_of_direct_simulation():
    waits = stats.invgauss(0.8 / 8, scale=8).rvs((20_000, 60), random_state=0)
    times = waits.cumsum(axis=1) - 20
    direct = np.sum((times > 0) & (times < 10), axis=1)
    start = filled(np.arange(1.0, 10), 24)
    found = bcg.sample_beats(KEY, start, bcg.Renewal(0.8, 8.0), 10.0, draws=1500)
    counts = np.isfinite(found.times).sum(axis=2)
    assert counts.mean() == pytest.approx(direct.mean(), abs=0.12)
    assert counts.std() == pytest.approx(direct.std(), rel=0.06)


def test_any_likelihood_gives_the_posterior_of_importance_sampling():
    prior = bcg.Renewal(0.8, 8.0)

    def likelihood(times):
        return 2 * jnp.exp(-((jnp.minimum(times, 9) - 1) ** 2) / 0.1).sum()

    direct = jax.jit(jax.vmap(lambda key: prior.sample(key, 3.0, 10)))(
        jax.random.split(KEY, 20_000)
    )
    weights = np.exp(jax.jit(jax.vmap(likelihood))(direct))

    def run(key):
        start = filled([1.0, 2.0], 10)
        return bcg.sample_beats(key, start, prior, 3.0, likelihood, chains=1, draws=2000).times

    drawn = jax.jit(jax.vmap(run))(jax.random.split(KEY, 2)).reshape(-1, 10)
    for feature in (np.isfinite, lambda times: np.abs(np.asarray(times) - 1) < 0.2):
        expected = np.average(feature(direct).sum(axis=1), weights=weights)
        assert feature(drawn).sum(axis=1).mean() == pytest.approx(expected, abs=0.06)


def test_scores_are_the_likelihood_ratio_and_the_path_is_the_best_of_all():
    rng = np.random.default_rng(0)
    y, template = rng.normal(size=13), bcg.Template(rng.normal(size=5), rng.uniform(0.5, 2, 5))
    prior, scores = bcg.Renewal(3.0, 20.0), bcg.IntervalScores.of(template, y, 1.0)

    def ratio(beats):
        lags = np.concatenate([np.arange(length) for length in np.diff(beats)])
        seen, sd = y[beats[0] : beats[-1]], np.sqrt(template.variance[lags])
        return np.sum(stats.norm.logpdf(seen, template.mean[lags], sd) - stats.norm.logpdf(seen))

    paths = [
        beats
        for count in range(2, 8)
        for beats in itertools.combinations(range(13), count)
        if beats[0] < 5 and beats[-1] > 7 and set(np.diff(beats)) <= {2, 3, 4, 5}
    ]
    times = np.array([filled(np.array(beats, float), 7) for beats in paths])
    terms = jax.vmap(lambda t: (scores._log_terms(t).sum(), prior.log_prob(t, 12.0)))
    ratios, priors = jax.jit(terms)(times)
    np.testing.assert_allclose(ratios, [ratio(beats) for beats in paths], atol=1e-9)
    found, value = jax.jit(lambda: best_path(scores, prior, 2))()
    np.testing.assert_array_equal(found, times[np.argmax(ratios + priors)])
    assert value == pytest.approx(np.max(ratios + priors))

    def total(mean):
        moved = bcg.IntervalScores.of(bcg.Template(mean, template.variance), y, 1.0)
        return moved._log_terms(jnp.array([2.0, 7.0])).sum()

    expected = (y[2:7] - template.mean) / template.variance
    np.testing.assert_allclose(jax.jit(jax.grad(total))(template.mean), expected)


def test_the_start_finds_irregular_beats_under_vmap_in_float32():
    rng = np.random.default_rng(0)
    beats = np.cumsum(rng.integers(22, 32, 30))
    y = 0.3 * rng.normal(size=beats[-1] + 20)
    y[beats[:, None] + np.arange(5)] += [1, -3, 4, -2, 1]
    y = (y / y.std()).astype(np.float32)
    found = jax.jit(jax.vmap(lambda y: bcg.estimate_beats(y, 32.0)))(np.stack([y, -y]))
    assert found.times.dtype == np.float32
    for times in np.asarray(found.times) * 32:
        apart = times[np.abs(times[:, None] - beats + 6).argmin(axis=0)] - beats
        assert np.ptp(apart[1:-1]) < 1e-3
