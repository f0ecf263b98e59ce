"""Each public fit and inference function as a number that depends on one other, s.

A row takes s, and `data`, which casts its arguments to the precision under test and moves their
floats with s. So both the model and the observations are differentiated.
"""

import dataclasses
import functools
import operator
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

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
    simulate,
    switching,
)
from tests.lgssm import dense
from tests.nonlinear.test_nonlinear import PENDULUM, student, swing
from tests.switching.test_switching import small

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
LINEAR = dense.rotations(0.9, [0.6], 2)
Y = dense.draw(LINEAR, 256)
SHORT, MASK = Y[:12], np.arange(12) % 5 != 3
CHAIN = np.array([0.3, 0.7]), np.array([[0.8, 0.2], [0.4, 0.6]]), SHORT
LABELS = np.arange(8, dtype=np.int32) % 2
EPOCHS = RNG.logistic(size=(8, 100, 2)) * (1 + 0.5 * LABELS[:, None, None] * np.array([1, 0]))
BEATS = np.array([0.3, 1.1, 1.9, 2.7, np.inf])
ONLY_NOISE = ["initial_mean", "emission", "transition"]


def total(*results):
    """One number, to which every float of the results contributes."""
    leaves = [x for x in jax.tree.leaves(results) if jnp.issubdtype(x.dtype, jnp.floating)]
    weights = [np.cos(np.arange(x.size) + n).reshape(x.shape) for n, x in enumerate(leaves)]
    return sum(jnp.sum(x * w.astype(x.dtype)) for x, w in zip(leaves, weights, strict=True))


def made(function):
    """Something that is made once, in float64, whatever is being traced."""

    @functools.cache
    def wrapped():
        with jax.core.eval_context(), jax.enable_x64(True):
            return jax.device_get(function())

    return wrapped


@made
def flgssm():
    start = factorial.initialize(Y.reshape(16, 16, 2), [0.1], noise="diagonal")
    return factorial.fit(start, Y.reshape(16, 16, 2)).params


@made
def pooled():
    return ica.fit(EPOCHS).params


@made
def mixture():
    return ica.fit_classes(pooled(), EPOCHS, LABELS, 2).params


@made
def network():
    return iohmm.IOHMM(2, 2, states=2, hidden=2, key=KEY)


@made
def gaussians():
    return hmm.initialize(KEY, Y, 2, covariance="full")


@made
def factors():
    return dfa.fit(dfa.initialize(Y[:64], [(5, 15)], 100), Y[:64], max_iterations=3).params


@made
def filters():
    saved = Path(__file__).parent / "promises/format-4/Decomposition-restless.safetensors"
    return jaxssm.load(saved).stream(delay=0.04).model


@made
def fused():
    features = lattice.reflections(Y.reshape(8, 1, 64)).fisher()
    prior = lattice.Prior.from_features(features)
    given = jax.tree.map(lambda x: x[None], features), None, prior, 2
    return handlers.seed(lattice.fusion_model, 0)(*given), features


@made
def study():
    design = dcm.Design.from_inputs(np.abs(Y[:, :1]), 2.0, 16, np.ones(2))
    subject = dcm.Subject(design, 0.1 * Y[:16], np.ones((16, 1)), np.ones(16, bool))
    prior = dcm.Prior.from_masks(np.ones((2, 2)), np.zeros((2, 2, 1)), np.ones((2, 1)))
    return prior, subject, dcm.fit(prior, subject, max_iterations=2).params


@made
def separable():
    y = 1e5 * simulate.eeg(16, 128, channels=3, blinks=30).data.T
    return separation.fit(separation.initialize(y, 128), y).params, y


def recorded(data):
    model, y = separable()
    return data(model, still=True), data(y)


def streamed(data):
    model = jax.tree.map(jnp.asarray, filters())
    parts = operator.attrgetter("_unit", "_removed", "_oscillators.gain", "_bursts.levels")
    model = eqx.tree_at(parts, model, data(parts(model)))
    y = np.random.default_rng(0).normal(size=(40, len(model._unit))) * np.asarray(filters()._unit)
    y[20:23, 1] = np.nan
    y = jnp.where(np.isnan(y), np.nan, data(np.nan_to_num(y)))
    found = jax.lax.scan(functools.partial(live.step, model), live.init(model), y)[1]
    sizes = found.amplitude / filters()._unit.mean()
    return jnp.nan_to_num(found.cleaned) / filters()._unit, found.phase, found.phase_sd, sizes


def switched(data):
    model, y = small(sources=2)
    silent = dataclasses.replace(model, mixing=model.mixing * [1, 0])
    return data(silent, np.random.default_rng(1).normal(size=(60, y.shape[1])))


def curved(data):
    mean, cov, pull, y = data(PENDULUM.initial_mean, PENDULUM.transition_cov, np.ones(2), SHORT)
    y += 6 * (np.arange(12) == 5)[:, None].astype(y.dtype)
    return nonlinear.Model(mean, 2 * cov, lambda h: swing(pull * h), cov, student), y, MASK


def fitted(found):
    return found.params, found.objective


def tuned(data):
    model = data(flgssm(), still=True).with_prior(
        frequencies=data(np.array([0.08])), transition_precision=1e3, mixing_precision=1.0
    )
    found = factorial.fit(model, data(Y.reshape(16, 16, 2)))
    return found.params.transitions, found.params.noise_cov, found.objective


def process(data):
    model = bcg.WaveformProcess(1.0, 0.5, 3.0, np.ones(1), np.ones(1), 0.5)
    return data(model, Y[:24, 0])


def cohort(data):
    model = jax.tree.map(lambda x: x[None], data(flgssm(), still=True))
    return factorial.fit_shared(model, data(Y[None]))


ROWS = {
    "lgssm.log_likelihood": lambda d: lgssm.log_likelihood(*d(LINEAR, SHORT)),
    "lgssm.expected_statistics": lambda d: lgssm.expected_statistics(*d(LINEAR, SHORT)),
    "lgssm.filter": lambda d: lgssm.filter(*d(LINEAR, SHORT), MASK),
    "lgssm.smooth": lambda d: lgssm.smooth(*d(LINEAR, SHORT), MASK),
    "lgssm.innovations": lambda d: lgssm.innovations(*d(LINEAR, SHORT), MASK),
    "lgssm.forecast": lambda d: lgssm.forecast(*d(LINEAR, SHORT), 2),
    "lgssm.stationary": lambda d: lgssm.stationary(d(LINEAR)),
    "lgssm.Stream": lambda d: lgssm.Stream.start(d(LINEAR)).update(*d(LINEAR, Y[0])),
    "lgssm.fit_gradient": lambda d: fitted(
        lgssm.fit_gradient(*d(LINEAR, Y), method="cyclic", frozen=ONLY_NOISE)
    ),
    "lgssm.fit_em": lambda d: lgssm.fit_em(*d(LINEAR, SHORT), method="scan"),
    "lgssm.fit_bayesian": lambda d: lgssm.fit_bayesian(d(SHORT), 1),
    "nonlinear.filter": lambda d: nonlinear.filter(*curved(d)),
    "nonlinear.smooth": lambda d: nonlinear.smooth(*curved(d)),
    "nonlinear.log_likelihood": lambda d: nonlinear.log_likelihood(*curved(d)),
    "hmm.log_likelihood": lambda d: hmm.log_likelihood(*d(*CHAIN), MASK),
    "hmm.filter": lambda d: hmm.filter(*d(*CHAIN), MASK),
    "hmm.smooth": lambda d: [hmm.smooth(*d(*CHAIN), method=m) for m in ("scan", "parallel")],
    "hmm.viterbi": lambda d: [hmm.viterbi(*d(*CHAIN), method=m) for m in ("scan", "parallel")],
    "hmm.fit": lambda d: hmm.fit(*d(gaussians(), Y)),
    "factorial.bound": lambda d: factorial.bound(*d(flgssm(), SHORT)),
    "factorial.log_likelihood": lambda d: factorial.log_likelihood(*d(flgssm(), SHORT)),
    "factorial.separate": lambda d: factorial.separate(*d(flgssm(), SHORT)),
    "factorial.fit": tuned,
    "factorial.fit_shared": cohort,
    "switching.smooth": lambda d: switching.smooth(*switched(d)),
    "switching.fit": lambda d: fitted(switching.fit(*switched(d), max_iterations=3)),
    "separation.bound": lambda d: separation.bound(*recorded(d)),
    "separation.separate": lambda d: separation.separate(*recorded(d)),
    "separation.clean": lambda d: separation.clean(*recorded(d)),
    "separation.fit": lambda d: separation.fit(*recorded(d), max_iterations=2).objective,
    "live.step": streamed,
    "ica.log_density": lambda d: ica.log_density(*d(SHORT, np.ones(2), np.full(2, 1.5))),
    "ica.log_likelihood": lambda d: ica.log_likelihood(*d(pooled(), SHORT)),
    "ica.regime_log_likelihoods": lambda d: ica.regime_log_likelihoods(*d(mixture(), EPOCHS)),
    "ica.fit": lambda d: fitted(ica.fit(d(EPOCHS))),
    "ica.fit, with a floor": lambda d: fitted(ica.fit(d(EPOCHS), 1, floor=d(np.array(0.5)))),
    "ica.fit_classes": lambda d: fitted(ica.fit_classes(*d(pooled(), EPOCHS), LABELS, 2)),
    "ica.finetune": lambda d: fitted(
        ica.finetune(*d(mixture(), EPOCHS), LABELS, sharpness=0.02, freedom=d(np.array(0.1)))
    ),
    "iohmm.class_scores": lambda d: iohmm.class_scores(*d(network(), SHORT)),
    "iohmm.log_likelihood": lambda d: iohmm.log_likelihood(*d(network(), SHORT[:8]), LABELS),
    "iohmm.fit": lambda d: iohmm.class_scores(
        iohmm.fit(*d(single(), OBSERVED), LABELS, weight_decay=d(np.array(0.3))).params, d(SHORT)
    ),
    "lattice.reflections": lambda d: lattice.reflections(d(Y.reshape(8, 1, 64))),
    "lattice.log_likelihood": lambda d: lattice.log_likelihood(*d(*fused())),
    "lattice.predict": lambda d: lattice.predict(*d(*fused())),
    "dfa.bound": lambda d: dfa.bound(d(factors(), still=True), d(Y[:64])),
    "dfa.fit": lambda d: dfa.fit(d(factors()), d(Y[:64], still=True)),
    "dfa.fit_switching": lambda d: dfa.fit_switching(*d(factors(), Y[:64]), 16),
    "dfa.infer": lambda d: dfa.infer(*d(factors(), Y[:64])),
    "bcg.WaveformProcess": lambda d: process(d)[0].log_likelihood(process(d)[1], 8, BEATS),
    "bcg.lpnr": lambda d: bcg.lpnr(d(Y[:48, 0]), 4, 2, 100.0),
    "bcg.estimate_beats": lambda d: bcg.estimate_beats(d(Y.ravel()), 128).template,
    "bcg.fit_ppca_mixture": lambda d: bcg.fit_ppca_mixture(KEY, d(Y[:, 0]), 4, 1, 2),
    "dcm.predict": lambda d: dcm.predict(*d(study()[2].mean, study()[1].design)),
    "dcm.free_energy": lambda d: dcm.free_energy(*causal(d), d(study()[2], still=True)),
    "dcm.fit": lambda d: dcm.fit(*causal(d)),
}
OBSERVED = Y[:24].reshape(8, 3, 2) + LABELS[:, None, None]


@made
def single():
    return iohmm.IOHMM(2, 2, states=1, hidden=1, key=KEY)


def causal(data):
    prior, subject = data(*study()[:2], still=True)
    return prior, dataclasses.replace(subject, y=data(study()[1].y))
