import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value
from numpyro.infer.util import log_density
from scipy import signal, stats

from jaxssm import bcg

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY, RATE, STEPS = jax.random.key(0), 32, 96
LAG = np.arange(2 * RATE) / RATE
TEMPLATE = bcg.Template(
    3 * np.sin(6 * np.pi * LAG) * np.exp(-(((LAG - 0.3) / 0.12) ** 2)), np.ones(64)
)
PRIOR, TIMES = bcg.Renewal(0.8, 40.0), np.array([0.31, 1.1, 1.87, 2.7])
MODEL = TEMPLATE, PRIOR, RATE, STEPS, 4

PHASE = 1.3 * np.arange(40)
RHYTHM = np.full(40, 2.0), np.column_stack([np.sin(PHASE), np.cos(PHASE)]), np.arange(40) % 25 > 0


@pytest.fixture(scope="module")
def y():
    model = handlers.condition(bcg.beat_model, {"times": TIMES})
    return Predictive(model, num_samples=1)(KEY, *MODEL)["y"][0]


def test_the_prior_predictive_has_the_priors_rate_and_the_templates_power():
    made = Predictive(bcg.beat_model, num_samples=500)(KEY, TEMPLATE, PRIOR, RATE, 640, 40)
    assert np.isfinite(made["times"]).sum(axis=1).mean() == pytest.approx(20 / 0.8, rel=0.02)
    power = 1 + np.sum(TEMPLATE.mean**2) / (0.8 * RATE)
    assert np.mean(made["y"][:, 64:-64] ** 2) == pytest.approx(power, rel=0.03)


def test_the_scores_are_the_models_density_on_the_grid_and_near_it_between(y):
    plain = bcg.IntervalScores.of(TEMPLATE, y, RATE)
    fine = bcg.IntervalScores.of(
        TEMPLATE, signal.resample(y, 16 * STEPS), 16 * RATE, oversampling=16
    )
    for times, scores, tolerance in [
        (np.rint(TIMES * RATE) / RATE, plain, 1e-8),
        (TIMES, fine, 0.2),
    ]:
        own = log_density(bcg.beat_model, (*MODEL, y), {}, {"times": times})[0]
        ratio = scores._log_terms(jnp.array(times)).sum() + PRIOR.log_prob(times, STEPS / RATE)
        assert_allclose(own, ratio + stats.norm.logpdf(y).sum(), atol=tolerance)


@pytest.mark.slow
def test_the_kernel_agrees_with_nuts_with_or_without_scores(y):
    scores = bcg.IntervalScores.of(
        TEMPLATE, signal.resample(y, 8 * STEPS), 8 * RATE, oversampling=8
    )

    def run(kernel, **start):
        mcmc = MCMC(kernel, num_warmup=200, num_samples=1500, progress_bar=False)
        mcmc.run(KEY, *MODEL, y, **start)
        times = np.asarray(mcmc.get_samples()["times"])
        return times[np.isfinite(times).all(axis=1), :3]  # NUTS cannot change their number.

    stock = run(
        NUTS(bcg.beat_model, init_strategy=init_to_value(values={"times": TIMES}), max_tree_depth=5)
    )
    for given in (None, scores):
        ours = run(bcg.ReversibleJump(bcg.beat_model, scores=given), init_params={"times": TIMES})
        assert_allclose(ours.mean(axis=0), stock.mean(axis=0), atol=0.3 * stock.std(axis=0).min())
        assert_allclose(ours.std(axis=0), stock.std(axis=0), rtol=0.2)


@pytest.mark.slow
def test_vectorized_chains_with_a_deterministic_site_reach_arviz(y):
    def model(*given):
        with handlers.trace() as sites:
            bcg.beat_model(*given)
        numpyro.deterministic("interval", jnp.diff(sites["times"]["value"])[0])

    def run(chains, key, times):
        options = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": False}
        mcmc = MCMC(bcg.ReversibleJump(model, sweeps=2), num_warmup=2, num_samples=9, **options)
        mcmc.run(key, *MODEL, y, init_params={"times": times}, extra_fields=["shift_rate"])
        return mcmc

    found = pytest.importorskip("arviz").from_numpyro(run(2, KEY, np.array([TIMES, TIMES + 0.01])))
    times = np.asarray(found.posterior["times"])
    assert_allclose(found.posterior["interval"], times[..., 1] - times[..., 0])
    assert found.sample_stats["shift_rate"].shape == (2, 9)
    assert_allclose(times[1], run(1, jax.random.split(KEY)[1], TIMES + 0.01).get_samples()["times"])


def test_the_rhythms_density_is_that_of_its_equations():
    sites = handlers.trace(handlers.seed(bcg.rhythm_model, 1)).get_trace(*RHYTHM)
    value = {name: np.asarray(site["value"]) for name, site in sites.items()}
    surplus = np.diff(value["beats"], prepend=0) - value["mean"] - RHYTHM[1] @ value["coupling"]
    first, second = value["carry"]
    past = signal.lfilter([0, first * (1 - second), second], 1, surplus * RHYTHM[2])
    expected = stats.t.logpdf(
        surplus, 2, RHYTHM[2] * past, np.where(RHYTHM[2], value["spread"], 300)
    )
    assert sites["beats"]["fn"].log_prob(value["beats"]) == pytest.approx(expected.sum())


@pytest.mark.slow
def test_the_rhythms_coupling_to_the_breath_and_its_beats_are_recovered():
    truth = {
        "mean": 900.0,
        "coupling": np.array([30.0, -10]),
        "spread": 2.0,
        "carry": np.array([0.5, 0]),
    }
    errors = np.full(40, 12.0)
    made = handlers.trace(handlers.seed(handlers.condition(bcg.rhythm_model, truth), 0))
    made = {name: site["value"] for name, site in made.get_trace(errors, *RHYTHM[1:]).items()}
    found = bcg.sample_rhythm(KEY, made["measured"], errors, *RHYTHM[1:], chains=2)
    assert_allclose(found["coupling"].mean(axis=(0, 1)), truth["coupling"], atol=8)
    before, after = (
        np.std(np.diff(x - made["beats"]))
        for x in (made["measured"], found["beats"].mean(axis=(0, 1)))
    )
    assert after < 0.6 * before
