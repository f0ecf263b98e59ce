import jax
import numpy as np
import pytest

from jaxssm import lgssm
from tests.lgssm import dense

pytestmark = pytest.mark.usefixtures("quick_compile")

MODEL, Y = dense.random_model(), np.ones((9, 2))
HOLED = np.where(np.arange(9)[:, None] == 4, np.nan, Y)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": np.eye(2)}, r"transition must have shape \(states, states\) = \(3, 3\)"),
        ({"emission_cov": np.ones(2)}, "emission_cov must have shape"),
        ({"transition_cov": np.tri(3)}, "transition_cov must be symmetric"),
        ({"emission_cov": np.diag([1e-26, -1e-26])}, "emission_cov must be positive semi"),
        ({"initial_mean": np.full(3, np.nan)}, "initial_mean holds NaN"),
        ({"time_varying": "initial_mean"}, "time_varying names 'initial_mean'"),
        ({"time_varying": "emission"}, r"emission must have shape \(steps, channels, states\)"),
        ({"emission_input": np.ones((2, 1))}, "pass inputs="),
    ],
)
def test_a_bad_parameter_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        lgssm.log_likelihood(MODEL.replace(**changes), Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lgssm.filter(MODEL, HOLED), r"y\[4, 0\] is NaN.*mask="),
        (lambda: lgssm.filter(MODEL, Y.T), "transpose"),
        (lambda: lgssm.filter(MODEL, Y[:, 0]), r"y\[:, None\]"),
        (lambda: lgssm.filter(MODEL, Y * 1j), "y must hold real numbers"),
        (lambda: lgssm.filter(MODEL, Y, np.ones(8, bool)), "mask must have shape"),
        (lambda: lgssm.filter(MODEL, Y, np.ones(9)), "mask must be boolean"),
        (lambda: lgssm.filter(MODEL, Y, inputs=Y), "no transition_input"),
        (lambda: lgssm.filter(MODEL, Y, method="fast"), "method must be one of"),
        (lambda: lgssm.log_likelihood(MODEL, Y, length=10), "length must be from 1 to 9"),
        (lambda: lgssm.smooth(MODEL, Y, method="cyclic"), "never forms each step's covariance"),
        (lambda: lgssm.log_likelihood(MODEL, Y, HOLED > 0, "cyclic"), "every entry observed"),
        (lambda: lgssm.log_likelihood(dense.companion(), Y, None, "cyclic"), "singular"),
        (
            lambda: lgssm.log_likelihood(dense.random_model(varying=9), Y, None, "cyclic"),
            "constant matrices",
        ),
        (lambda: lgssm.simulate(jax.random.key(0), MODEL, 0), "steps must be"),
        (lambda: lgssm.forecast(dense.random_model(fluctuations=True), Y, 1), "fluctuations"),
        (lambda: lgssm.stationary(MODEL.replace(transition=np.eye(3))), "spectral radius 1"),
        (lambda: lgssm.Stream.start(MODEL).update(MODEL, Y), "one step"),
        (lambda: lgssm.fit_em(MODEL, Y, frozen=["A"]), "frozen names 'A'"),
        (lambda: lgssm.fit_em(MODEL, np.stack([Y, HOLED])), r"y\[1, 4, 0\] is NaN"),
        (lambda: lgssm.fit_em(MODEL, [Y, Y[1:]]), "Pad them"),
        (lambda: lgssm.fit_em(MODEL, [Y, Y], length=[9]), "length must have an entry for each"),
        (lambda: lgssm.fit_gradient(MODEL.replace(transition=np.eye(3)), Y), "stable=False"),
        (lambda: lgssm.fit_bayesian(Y, 0), "states must be"),
    ],
)
def test_a_bad_call_says_why(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_channel_predicted_without_uncertainty_is_no_silent_nan():
    model = MODEL.replace(emission=np.zeros((2, 3)), emission_cov=np.zeros((2, 2)))
    with pytest.raises(FloatingPointError, match="add noise to emission_cov"):
        lgssm.filter(model, Y)
