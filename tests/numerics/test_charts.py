"""`trainable`: any values give a valid model, and a model in volts can be trained as a layer."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxssm
from jaxssm import bcg, dfa, factorial, hmm, ica, iohmm, lattice, lgssm, nonlinear, switching
from tests import gradients as made
from tests.gradients import BEATS, EPOCHS, SHORT, Y
from tests.hmm.test_autoregressive import TRUTH
from tests.lgssm import dense
from tests.nonlinear.test_nonlinear import PENDULUM
from tests.switching.test_switching import small

pytestmark = pytest.mark.usefixtures("quick_compile")


def chain(model):
    return hmm.log_likelihood(model.initial, model.transition, model.log_emissions(SHORT))


# Called outside `jit`, most of these also check the model's values.
MODELS = {
    "LGSSM": (lambda: dense.random_model(), lambda m: lgssm.log_likelihood(m, SHORT)),
    "singular": (dense.companion, lambda m: lgssm.log_likelihood(m, SHORT)),
    "nonlinear": (
        lambda: dataclasses.replace(PENDULUM, emission=eqx.nn.Linear(2, 2, key=made.KEY)),
        lambda m: nonlinear.filter(m, SHORT).log_likelihood,
    ),
    "GaussianMixtureHMM": (made.gaussians, chain),
    "AutoregressiveHMM": (lambda: TRUTH, chain),
    "SwitchingModel": (lambda: small()[0], lambda m: switching.smooth(m, small()[1]).bound),
    "Mixture": (made.mixture, lambda m: ica.regime_log_likelihoods(m, EPOCHS).sum()),
    "IOHMM": (made.network, lambda m: iohmm.class_scores(m, SHORT)[0]),
    "FusionModel": (lambda: made.fused()[0], lambda m: lattice.log_likelihood(m, made.fused()[1])),
    "DFA": (made.factors, lambda m: dfa.bound(m, Y[:64])),
    "WaveformProcess": (
        lambda: bcg.WaveformProcess(1.0, 0.5, 3.0, np.ones(1), np.ones(1), 1e-3),
        lambda m: m.log_likelihood(Y[:24, 0], 8, BEATS),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_zero_is_the_model_and_any_values_are_a_valid_one(name):
    make, score = MODELS[name]
    model, rng = jax.tree.map(jnp.asarray, make()), np.random.default_rng(0)
    params, build = jaxssm.trainable(model)
    np.testing.assert_allclose(score(build(params)), score(model), rtol=1e-9)
    moved = score(build({key: rng.normal(size=x.shape) for key, x in params.items()}))
    assert np.isfinite(moved) and abs(moved - score(model)) > 1e-3


@pytest.mark.slow
def test_a_factorial_model_in_volts_trains_as_a_layer():
    y = 1e-6 * Y.reshape(16, 16, 2)
    fitted = factorial.fit(factorial.initialize(y, [0.1], noise="diagonal"), y).params
    params, build = jaxssm.trainable({"layer": fitted, "gain": 1.0}, frozen="layer.transitions")
    optimizer = optax.adam(1e-3)

    @jax.jit
    def step(params, state):
        def loss(params):
            network = build(params)
            sources = factorial.separate(network["layer"], y)[..., 0]
            return jnp.mean((network["gain"] * sources - 1e6 * y[..., 0]) ** 2)

        value, slope = jax.value_and_grad(loss)(params)
        change, state = optimizer.update(slope, state)
        return optax.apply_updates(params, change), state, value

    state, losses = optimizer.init(params), []
    for _ in range(20):
        params, state, loss = step(params, state)
        losses.append(loss)
    assert np.all(np.diff(losses) < 0)
    trained = build(params)["layer"]
    np.testing.assert_array_equal(trained.transitions, fitted.transitions)
    assert np.all(trained.mixing != fitted.mixing) and trained.noise_cov[0, 1] == 0


def test_names_freeze_their_parts_and_private_fields_stay():
    model = {"network": made.network(), "filter": lgssm.Stream.start(dense.random_model())}
    params, build = jaxssm.trainable(model, ["network.transition", "network.emission.hidden"])
    names = "mean", "cov", "log_likelihood"
    outputs = {"network.emission.output.bias", "network.emission.output.weight"}
    assert set(params) == outputs | {f"filter.{name}" for name in names}
    assert eqx.tree_equal(build(params)["network"].transition, model["network"].transition)
    with pytest.raises(ValueError, match=r"frozen names 'net'; .*network.emission"):
        jaxssm.trainable(model, "net")
