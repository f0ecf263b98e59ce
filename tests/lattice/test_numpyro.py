import jax
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import stats

from jaxssm import lattice
from jaxssm.lattice._numpyro import from_sites
from tests.lattice import exact

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY, LABELS = jax.random.key(0), np.array([[0, 0, -1, -1, 1, 1, -1, 0]])
MEANS = np.array([[-1.9, -1.4, 1.6, 0.0, 2.2, 1.8, -1, -1.5]])
FEATURES = exact.features_of(MEANS, np.full((1, 8), 0.2), np.arange(8)[None] != 3)
GIVEN = FEATURES, LABELS, exact.PRIOR, 2


def some_sites():
    trace = handlers.trace(handlers.seed(lattice.fusion_model, 3)).get_trace(*GIVEN)
    return {name: site["value"] for name, site in trace.items() if not site["is_observed"]}


@pytest.mark.slow
def test_the_density_is_the_prior_and_the_likelihood():
    sites = some_sites()
    rate, one = sites["rate"].item(), jax.tree.map(lambda x: x[0], FEATURES)
    expected = lattice.log_likelihood(from_sites(sites, exact.PRIOR), one, LABELS[0])
    expected += (
        stats.gamma.logpdf(rate, 1, scale=1 / 2) + stats.norm.logpdf(sites["means"], 0, 1.5).sum()
    )
    expected += stats.invgamma.logpdf(sites["variances"], 2, scale=rate).sum()  # The rest are flat.
    assert log_density(lattice.fusion_model, GIVEN, {}, sites)[0] == pytest.approx(expected)


def test_predictive_labels_of_a_conditioned_model_have_the_predicted_probabilities():
    sites = some_sites()
    model = handlers.condition(lattice.fusion_model, sites)
    labels = Predictive(model, num_samples=4000)(KEY, FEATURES, None, exact.PRIOR, 2)["labels"]
    expected = lattice.predict(
        from_sites(sites, exact.PRIOR), jax.tree.map(lambda x: x[0], FEATURES)
    )
    np.testing.assert_allclose(labels.mean(axis=0)[0], expected.probabilities[:, 1], atol=0.03)


@pytest.mark.slow
def test_vectorized_chains_with_a_deterministic_site_reach_arviz():
    def model(*given):
        numpyro.deterministic("stay", lattice.fusion_model(*given).transition[0, 0])

    def run(kernel, chains, key=KEY):
        options = {"chain_method": "vectorized", "progress_bar": False}
        mcmc = MCMC(kernel, num_warmup=2, num_samples=5, num_chains=chains, **options)
        mcmc.run(key, *GIVEN)
        return mcmc

    draws = pytest.importorskip("arviz").from_numpyro(run(lattice.BlockedGibbs(model), 2)).posterior
    np.testing.assert_array_equal(draws["stay"], draws["transition"][:, :, 0, 0])
    alone = run(lattice.BlockedGibbs(), 1, jax.random.split(KEY)[1])
    np.testing.assert_allclose(draws["means"][1], alone.get_samples()["means"])


def test_the_kernel_refuses_a_site_that_it_would_not_sample():
    def model(*given):
        numpyro.factor("more", lattice.fusion_model(*given).means.sum())

    with pytest.raises(ValueError, match=r"differs in \['more'\]"):
        jax.eval_shape(lambda: lattice.BlockedGibbs(model).init(KEY, 0, None, GIVEN, {}))


@pytest.mark.slow
def test_the_kernel_agrees_with_nuts():
    def run(kernel, draws):
        mcmc = MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False)
        mcmc.run(KEY, *GIVEN)
        sites = mcmc.get_samples()
        return exact.invariants(from_sites(sites, exact.PRIOR)) | {"rate": sites["rate"].ravel()}

    ours, stock = run(lattice.BlockedGibbs(), 8000), run(NUTS(lattice.fusion_model), 2000)
    for name, values in ours.items():
        both = [np.asarray(x) for x in (values, stock[name])]
        error = np.sqrt(sum(x.var() / effective_sample_size(x[None]) for x in both))
        assert abs(both[0].mean() - both[1].mean()) < 4 * error < both[0].std(), name
