import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxssm import lattice
from jaxssm.lattice._gibbs import GAMMA_TRIALS, log_gamma
from tests.lattice import exact

REPEATS = 150  # Both checks use one compiled sampler, under jit and vmap.
QUICK = "rbg"  # a generator that compiles sooner than the default


@pytest.mark.slow
def test_posterior_means_match_enumeration():
    for name, row in exact.against_enumeration(jax.random.key(0, impl=QUICK), REPEATS).items():
        true, sampled, error = row
        assert error < 0.05, name
        assert abs(sampled - true) < 4 * error, name


@pytest.mark.slow
def test_ranks_are_uniform_on_data_from_the_prior():
    for name, (uniform, coverage) in exact.calibration(
        jax.random.key(1, impl=QUICK), REPEATS
    ).items():
        assert uniform > 0.001, name
        assert 0.82 < coverage < 0.98, name


@pytest.mark.exhaustive
@pytest.mark.timeout(1200)
def test_ranks_are_uniform_on_a_thousand_longer_data_sets():
    # Ranks are uniform only among nearly independent draws.
    found = exact.calibration(jax.random.key(1), 1000, 40, warmup=240, thinning=14)
    print(found)
    for name, (uniform, coverage) in found.items():
        assert uniform > 0.001 and 0.86 < coverage < 0.94, name


@pytest.mark.parametrize("shape", [0.2, 1, 7, 1e5])
def test_gamma_draws_have_their_distribution(shape):
    rng, size = np.random.default_rng(0), 20_000
    noise = rng.normal(size=(GAMMA_TRIALS, size)), rng.uniform(size=(GAMMA_TRIALS + 1, size))
    draws = np.exp(jax.jit(log_gamma)(np.full(size, float(shape)), *noise))
    assert stats.kstest(special.gammainc(shape, draws), "uniform").pvalue > 0.001


def posterior_of(summary):
    draws = lattice.FusionModel(*[np.arange(800.0).reshape(4, 100, 2)] * 7)
    return lattice.Posterior(
        draws, {"joint_log_likelihood": summary, "class_share": np.ones((4, 100))}
    )


def test_chains_that_disagree_or_creep_are_warned_of():
    noise = np.random.default_rng(0).normal(size=(4, 100))
    assert posterior_of(noise).check()
    assert list(posterior_of(noise).diagnostics()) == ["joint_log_likelihood"]
    for poor in (noise + np.arange(4)[:, None], noise.cumsum(axis=1)):
        with pytest.warns(RuntimeWarning, match=r"joint_log_likelihood \(R-hat"):
            assert not posterior_of(poor).check()


def test_thinning_spans_the_chains():
    kept = posterior_of(np.zeros((4, 100))).thinned(8).initial
    assert np.bincount((kept[:, 0] // 200).astype(int)).tolist() == [2, 2, 2, 2]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_export_to_arviz():
    noise = np.random.default_rng(0).normal(size=(4, 100))
    exported = posterior_of(noise).to_arviz().posterior
    assert exported["transition"].dims[:2] == ("chain", "draw")
    np.testing.assert_array_equal(exported["joint_log_likelihood"], noise)


def test_too_few_states_are_refused():
    features = exact.features_of(np.zeros(5), np.ones(5), np.ones(5, bool))
    with pytest.raises(ValueError, match="states must be a whole number from 3 up, got 2"):
        lattice.sample_posterior(jax.random.key(0), features, np.zeros(5, int), classes=3, states=2)
