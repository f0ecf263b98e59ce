"""The background and the steady sources, against dense Gaussians and Kalman's recursions."""

import dataclasses
import functools

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy

from jaxssm import Status, lgssm, separation
from jaxssm.separation import KINDS, _fit, _learning, _steady

pytestmark = pytest.mark.usefixtures("quick_compile")

RATE, STEPS = 100, 3000


def recording(seed=0):
    """Rhythms at 10 and 23 Hz over red noise, with the rhythms themselves."""
    rng = np.random.default_rng(seed)
    poles = np.exp((2j * np.array([10, 23]) - 1.5) * np.pi / RATE)
    drives = rng.standard_normal((2, STEPS, 2)) @ [1, 1j]
    rhythms = np.array(
        [scipy.signal.lfilter([0.4], [1, -p], x).real for p, x in zip(poles, drives, strict=True)]
    )
    noise = scipy.signal.lfilter([1], [1, -0.6], rng.standard_normal((3, STEPS)))
    return (np.array([[1, 0], [1, 1], [0, -1]]) @ rhythms + (np.eye(3) + 0.3) @ noise).T, rhythms


Y, RHYTHMS = recording()


@functools.cache
def fitted():
    start = separation.initialize(Y, RATE, switching=False)
    return start, separation.fit(start, Y)


def test_the_bound_rises_to_two_rhythms():
    start, fit = fitted()
    used = np.flatnonzero(fit.params.kinds >= 0)
    assert fit.status == Status.CONVERGED and np.diff(fit.trace).min() >= 0
    assert {KINDS[kind] for kind in fit.params.kinds[used]} == {"rhythm"}
    np.testing.assert_allclose(np.sort(fit.params.frequencies[used]), [10, 23], atol=0.3)
    np.testing.assert_allclose(fit.params.bandwidths[used], 1.5, rtol=0.4)
    assert separation.bound(fit.params, Y) == pytest.approx(float(fit.objective), abs=1e-6)
    assert separation.bound(start, Y) == pytest.approx(float(fit.trace[0]), abs=1e-6)


def test_the_priors_free_slots_that_are_not_needed():
    noise = Y - RHYTHMS.T @ np.array([[1, 0], [1, 1], [0, -1]]).T
    assert np.all(separation.fit(fitted()[1].params, noise).params.kinds == -1)


def test_the_bound_is_the_kalman_likelihood_less_the_price_of_the_patterns():
    model = fitted()[1].params
    free = eqx.tree_at(lambda m: (m.settings.slot_cost, m.settings.rhythm_cost), model, (0.0, 0.0))
    exact = lgssm.log_likelihood(model.to_lgssm(), Y)
    # Six entries of patterns cost about log(steps) / 2 each. Whittle's likelihood tapers the data,
    # which moves it by a fraction of the root of their number.
    assert abs(exact - 3 * np.log(STEPS) - separation.bound(free, Y)) < np.sqrt(Y.size) / 2
    louder = eqx.tree_at(lambda m: m._steady.weights, model, 1.5 * model._steady.weights)
    fall = float(exact - lgssm.log_likelihood(louder.to_lgssm(), Y))
    assert separation.bound(model, Y) - separation.bound(louder, Y) == pytest.approx(fall, rel=0.1)


def test_the_bound_lies_just_under_an_importance_samplers_evidence():
    model, spectra, *_ = _fit._spectra(fitted()[1].params, Y, None, None)
    steady, rng = jax.device_get(model._steady), np.random.default_rng(0)
    data = _steady.data_of(steady, spectra, model._sensors.empty)
    found, used = _steady.infer(steady, data, 0 * steady.active), np.flatnonzero(steady.active)
    cross = np.asarray(steady.unmixing @ data.roots @ data.roots.mT @ steady.unmixing.T)
    means, spreads = steady.patterns[:, used], 2 * np.sqrt(steady.variances[:, used])
    draws = means + spreads * rng.standard_normal((4000, *means.shape))
    covs = np.einsum("nck,fk,ndk->nfcd", draws, np.asarray(found.shapes)[:, used], draws)
    covs += np.asarray(found.background)[:, None] * np.eye(3)
    terms = np.linalg.slogdet(2 * np.pi * covs)[1] + np.trace(np.linalg.solve(covs, cross), 0, 2, 3)
    terms -= 2 * np.linalg.slogdet(steady.unmixing)[1]
    prior = np.sqrt(_steady.prior_variances(steady))[used]
    odds = scipy.stats.norm.logpdf(draws, 0, prior) - scipy.stats.norm.logpdf(draws, means, spreads)
    weights = odds.sum(axis=(1, 2)) - terms @ np.asarray(data.counts)
    evidence = scipy.special.logsumexp(weights) - np.log(len(draws))
    assert 0 < evidence - found.bound < 8


def test_the_sources_are_the_kalman_smoothers():
    model, y = fitted()[1].params, Y - Y.mean(axis=0)
    found, used = separation.separate(model, y), np.flatnonzero(model.kinds >= 0)
    chain = model.to_lgssm()
    exact, inner = lgssm.smooth(chain, y), slice(200, -200)
    # They differ by design under 0.4 Hz, which `separate` leaves to the drifts and the background.
    errors = (found.means[:, used] - exact.means[:, used]).T
    faster = scipy.signal.sosfiltfilt(
        scipy.signal.butter(4, 1, "high", fs=RATE, output="sos"), errors
    )
    assert (
        np.abs(faster[:, inner]).max() < 0.025 and np.mean(errors[:, inner] ** 2, 1).max() < 0.02**2
    )
    np.testing.assert_allclose(found.variances[used], np.diag(exact.covs[1500])[used], rtol=0.05)
    np.testing.assert_allclose(chain.emission[:, used], model.mixing[:, used])
    cleaned = separation.clean(model, y, remove="rhythm")
    np.testing.assert_allclose(cleaned, y - found.means @ model.mixing.T, atol=1e-10)


def test_a_falling_bound_is_never_called_converged(monkeypatch):
    def harmful(steady, *_):
        return dataclasses.replace(steady, weights=2 * steady.weights), 0 * steady.patterns

    model, spectra, *_ = _fit._spectra(fitted()[1].params, Y, None, None)
    monkeypatch.setattr(_learning, "_maximize", harmful)
    problem = model._steady, spectra, model._sensors.empty, model.settings
    assert _learning.fit_steady(*problem, 20, 1.0).status == Status.OBJECTIVE_FELL


def test_what_is_masked_has_no_effect_and_comes_back():
    model, mask = fitted()[1].params, np.ones(Y.shape, bool)
    mask[500:700], mask[1500:2000, 1] = False, False
    one, other = (
        separation.clean(model, np.where(mask, Y, x), mask, "rhythm") for x in (np.nan, 9)
    )
    np.testing.assert_array_equal(one[mask], other[mask])
    assert np.isnan(one[~mask]).all() and np.all(other[~mask] == 9)
    sources = np.asarray(separation.separate(model, Y, mask).means)[1500:2000, model.kinds >= 0]
    assert np.abs(np.corrcoef(sources.T, RHYTHMS[:, 1500:2000])[:2, 2:]).max(axis=0).min() > 0.7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: separation.initialize(Y.T, RATE), r"shape \(steps, channels\)"),
        (lambda model: separation.initialize(Y, 0), "positive rate"),
        (lambda model: separation.initialize(Y * np.nan, RATE), "Pass mask="),
        (lambda model: separation.initialize(Y, RATE, np.ones((2, 3))), "places must have"),
        (lambda model: separation.initialize(Y, RATE, references={"eog": Y[:9]}), "references"),
        (lambda model: separation.clean(model, Y[:, :2]), "the model has 3"),
        (lambda model: separation.clean(model, Y, np.ones(STEPS)), "must be boolean"),
        (lambda model: separation.clean(model, Y, remove="blinks"), "remove takes"),
        (lambda model: separation.clean(model, Y, remove=np.ones(2)), "one entry for each"),
        (lambda model: jax.grad(lambda y: separation.initialize(y, RATE).mixing.sum())(Y), "stop_"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted()[1].params)
