"""Every entry point of the core lowers for accelerators, with no callback and no CPU trick."""

import importlib
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import Predictive

import jaxssm
from jaxssm import (
    bcg,
    dcm,
    dfa,
    factorial,
    hmm,
    ica,
    iohmm,
    lattice,
    lgssm,
    live,
    nonlinear,
    separation,
    switching,
)
from tests.lgssm import dense

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
Y, MASK, LABELS = RNG.standard_normal((512, 2)), RNG.random((512, 2)) < 0.7, np.arange(8) % 2
MODEL, CHAIN = dense.random_model(), (np.full(2, 0.5), np.full((2, 2), 0.5))
BEATS = np.array([0.5, 1.3, 2.1, 2.9, np.inf])
ON_THE_HOST = {"switching.initialize", "dcm.stack"}


def epochs(y):
    return y.reshape(8, -1, 2)


def linear(y):
    model = factorial.initialize(y, [5, 10], 100)
    many = jax.tree.map(lambda x: x[None], model)
    return [
        *(f(model, y) for f in (factorial.fit, factorial.bound, factorial.separate)),
        factorial.log_likelihood(model, y),
        factorial.fit_shared(many, y[None]),
    ]


def switched(y):
    ones = np.ones((1, 2))
    model = switching.SwitchingModel(
        ones.T, ones / 4, ones, CHAIN[1][None], np.eye(2), np.eye(2) / 2, ones[0], ones[0, :1], 4
    )
    return switching.smooth(model, y), switching.fit(model, y)


def separated(y):
    model = separation.fit(separation.initialize(y, 100), y).params
    model = jax.tree.map(
        lambda x: x[0], separation.share(jax.tree.map(lambda x: x[None], model))[0]
    )
    return separation.bound(model, y), separation.separate(model, y), separation.clean(model, y)


def independent(y):
    pooled = ica.fit(y := epochs(y), order=1).params
    mixture = ica.fit_classes(pooled, y, LABELS, 2).params
    return [
        ica.finetune(mixture, y, LABELS, sharpness=1.0, freedom=1.0),
        ica.regime_log_likelihoods(mixture, y),
        ica.log_likelihood(pooled, y[0]),
        ica.log_density(y, 1.0, 1.5),
    ]


def discrete(y):
    tasks = hmm.filter, hmm.smooth, hmm.viterbi, hmm.log_likelihood
    fitted = hmm.fit(hmm.initialize(KEY, y, 2), y)
    lagging = hmm.fit(hmm.initialize(KEY, y, 2, order=1), y, method="parallel")
    return [task(*CHAIN, y) for task in tasks], hmm.sample_path(KEY, *CHAIN, y), fitted, lagging


def curved(y):
    def density(y, h):
        return -jnp.log1p((y - h) ** 2)

    model = nonlinear.Model(y[0], np.eye(2), jnp.sin, np.eye(2), density)
    slope = jax.grad(nonlinear.log_likelihood)(model, y)
    return nonlinear.filter(model, y), nonlinear.smooth(model, y), slope


def driven(y):
    model = iohmm.IOHMM(2, 2, key=KEY)
    return [
        iohmm.fit(model, epochs(y), LABELS),
        iohmm.class_scores(model, y),
        iohmm.log_likelihood(model, y, np.zeros(len(y), int)),
    ]


def fused(y):
    features = lattice.reflections(y.reshape(16, 2, 32)).fisher()
    posterior = lattice.sample_posterior(KEY, features, np.arange(16) % 2, warmup=2, draws=4)
    model = jax.tree.map(lambda x: x[0], posterior.thinned(1))
    batch, prior = jax.tree.map(lambda x: x[None], features), lattice.Prior.from_features(features)
    drawn = Predictive(lattice.fusion_model, num_samples=1)(KEY, batch, None, prior, 2)
    return lattice.predict(model, features), lattice.log_likelihood(model, features), drawn


def factors(y):
    model = dfa.fit(dfa.initialize(y, [(5, 15)], 100), y).params
    model = dfa.fit_switching(model, y, 16).params
    return dfa.bound(model, y), dfa.infer(model, y), dfa.forecast(KEY, model, 3)


def beats(y):
    y = y[:, 0]
    found = bcg.estimate_beats(y, 128)
    scores = bcg.IntervalScores.of(found.template, y, 128)
    rhythm = jnp.abs(y[:8]), y[:8, None], np.arange(8) > 0
    made = Predictive(bcg.rhythm_model, num_samples=1)(KEY, *rhythm)
    return [
        Predictive(bcg.beat_model, num_samples=1)(KEY, found.template, found.prior, 128, 64, 3),
        bcg.sample_rhythm(KEY, made["measured"][0], *rhythm, warmup=2, draws=2),
        bcg.sample_beats(KEY, BEATS, bcg.Renewal(0.8, 8.0), 4.0, scores, warmup=2, draws=2),
        bcg.lpnr(y, 8, 2, 1.0),
        bcg.fit_ppca_mixture(KEY, y, 8, 2).params.denoise(y),
    ]


def causal(y):
    design = dcm.Design.from_inputs(np.abs(Y[:, :1]), 2.0, 32, np.ones(2))
    subject = dcm.Subject(design, y[:32], jnp.ones((32, 1)), jnp.ones(32, bool))
    prior = dcm.Prior.from_masks(np.ones((2, 2)), np.zeros((2, 2, 1)), np.ones((2, 1)))
    posterior = dcm.fit(prior, subject).params
    return [
        dcm.free_energy(prior, subject, posterior),
        dcm.predict(dcm.Parameters.zeros(2, 1), design),
    ]


def running(y):
    with jax.core.eval_context():
        found = jaxssm.load(Path(__file__).parent / "promises/format-2/Decomposition.safetensors")
        model = found.stream("mains", 0.04).model
    return live.step(model, live.init(model), y[:4, 0])


def inference(y):
    model = MODEL.replace(initial_mean=MODEL.initial_mean * y[0, 0])
    return [
        jax.grad(lgssm.log_likelihood)(model, y),
        jax.grad(lgssm.log_likelihood)(model, y, MASK, "sqrt"),
        lgssm.expected_statistics(model, y),
        lgssm.filter(model, y, MASK, "parallel"),
        lgssm.smooth(model, y),
        lgssm.innovations(model, y),
        lgssm.simulate(KEY, lgssm.stationary(model), 5),
        lgssm.sample_path(KEY, model, y),
        lgssm.forecast(model, y, 3),
        lgssm.Stream.start(model).update(model, y[0]),
    ]


def learning(y):
    fits = lgssm.fit_em, lgssm.fit_gradient
    return [fit(MODEL, y, method="scan") for fit in fits], lgssm.fit_bayesian(y, 2)


USES = {
    "lgssm": [inference, learning],
    "nonlinear": [curved],
    "hmm": [discrete],
    "factorial": [linear],
    "switching": [switched],
    "separation": [separated],
    "live": [running],
    "ica": [independent],
    "iohmm": [driven],
    "lattice": [fused],
    "dfa": [factors],
    "bcg": [beats],
    "dcm": [causal],
}


@pytest.mark.slow
@pytest.mark.parametrize("package", USES)
def test_it_lowers_for_accelerators(package):
    source = "".join(map(inspect.getsource, USES[package]))
    module = importlib.import_module(f"jaxssm.{package}")
    names = {f"{package}.{name}" for name in module.__all__ if name.islower()} - ON_THE_HOST
    assert names <= set(re.findall(r"\w+\.\w+", source))

    flat = jax.jit(lambda y: jax.tree.leaves([use(y) for use in USES[package]]))
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(Y).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    if jax.__version_info__ < (0, 12):  # From there on, JAX's own special functions have this cast.
        assert not re.search(r"bitcast_convert.*xf64>\) -> tensor<\S*xi64", text)
    products = [line for line in text.splitlines() if "dot_general " in line]
    assert all("HIGHEST" in line for line in products)
