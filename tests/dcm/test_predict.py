import jax
import numpy as np
import pytest
from scipy import integrate, linalg

from jaxssm import dcm

pytestmark = pytest.mark.usefixtures("quick_compile")

TR, SCANS, BINS = 2.0, 20, 16
DELAYS = np.array([0.5, 2.0])
PARAMS = dcm.Parameters(
    A=np.array([[0.2, -0.2], [0.4, -0.1]]),
    B=np.array([[[0, 0.5], [0, 0]], [[0, 0.3], [-0.3, 0]]]),
    C=np.array([[1.5, 0], [0, 0.4]]),
    transit=np.array([0.1, -0.1]),
    decay=np.array(0.05),
    epsilon=np.array(-0.1),
)
BLOCKS = np.column_stack([np.arange(SCANS * BINS) // n % 2 for n in (53, 87)]).astype(float)


def balloon(_, x, u):
    """The equations in their natural variables, which the library does not use."""
    z, s, f, v, q = x.reshape(5, 2)
    coupling = PARAMS.A + PARAMS.B @ u
    np.fill_diagonal(coupling, -np.exp(np.diag(coupling)) / 2)
    tau, outflow = 2 * np.exp(PARAMS.transit), v ** (1 / 0.32)
    dz, ds = coupling @ z + PARAMS.C @ u / 16, z - 0.64 * np.exp(PARAMS.decay) * s - 0.32 * (f - 1)
    return np.r_[
        dz, ds, s, (f - outflow) / tau, (f * (1 - 0.6 ** (1 / f)) / 0.4 - q * outflow / v) / tau
    ]


def scanned(states):
    """The signal from the state at the start of each bin."""
    v, q, ratio = states[:, 6:8], states[:, 8:10], np.exp(PARAMS.epsilon)
    y = 4 * (2.77264 * (1 - q) + 0.4 * ratio * (1 - q / v) + (1 - ratio) * (1 - v))
    return np.column_stack([y[3::BINS, 0], y[15::BINS, 1]])


def test_the_full_equations_match_scipy():
    states = [np.repeat([0.0, 1.0], [4, 6])]
    for u in BLOCKS[:-1]:
        path = integrate.solve_ivp(
            balloon, (0, TR / BINS), states[-1], "DOP853", args=(u,), rtol=1e-11, atol=1e-13
        )
        states.append(path.y[:, -1])
    expected = scanned(np.array(states))
    assert expected.std() > 0.5
    for max_step, tolerance in ((None, 1e-3), (0.02, 1e-7)):
        design = dcm.Design.from_inputs(BLOCKS, TR, SCANS, DELAYS, "full", max_step)
        np.testing.assert_allclose(
            dcm.predict(PARAMS, dcm.pad_design(design)), expected, atol=tolerance
        )


@pytest.mark.parametrize("u", [BLOCKS, np.sin(np.outer(np.arange(SCANS * BINS), [0.03, 0.05]))])
def test_the_bilinear_integrator_matches_differences_and_exponentials(u):
    step = np.exp(-8)

    def flow(x, u):
        natural = np.r_[x[:4], np.exp(x[4:])]
        return balloon(0, natural, u) / np.r_[np.ones(4), natural[4:]]

    def generator(u):
        rest = flow(np.zeros(10), u)
        columns = [(flow(step * axis, u) - rest) / step for axis in np.eye(10)]
        return np.vstack([np.column_stack([*columns, rest]), np.zeros(11)])

    idle = generator(np.zeros(2))
    slopes = np.stack([(generator(step * axis) - idle) / step for axis in np.eye(2)], axis=2)
    states = [np.eye(11)[-1]]
    for now in u[:-1]:
        states.append(linalg.expm((idle + slopes @ now) * TR / BINS) @ states[-1])
    design = dcm.Design.from_inputs(u, TR, SCANS, DELAYS)
    np.testing.assert_allclose(dcm.predict(PARAMS, design), scanned(np.exp(states)), atol=1e-6)


def test_gradients_match_differences_and_float32_is_kept():
    design = dcm.pad_design(dcm.Design.from_inputs(BLOCKS, TR, SCANS, DELAYS, "full"))
    flat, direction = PARAMS.flatten(), np.random.default_rng(0).normal(size=20)

    def power(flat):
        return (dcm.predict(dcm.Parameters.unflatten(flat, 2, 2), design) ** 2).sum()

    slope = (power(flat + 1e-6 * direction) - power(flat - 1e-6 * direction)) / 2e-6
    value, gradient = jax.jit(jax.value_and_grad(power))(flat.astype(np.float32))
    assert value.dtype == gradient.dtype == np.float32
    np.testing.assert_allclose(np.asarray(gradient) @ direction, slope, rtol=1e-3)


def test_parameters_of_another_model_are_refused():
    with pytest.raises(ValueError, match="3 regions and 2 inputs"):
        dcm.predict(PARAMS, dcm.Design.from_inputs(BLOCKS, TR, SCANS, np.ones(3)))
