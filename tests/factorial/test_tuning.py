import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxssm import Source, Status, factorial, simulate
from jaxssm.io import read_recording
from jaxssm.numerics import _backend
from tests.lgssm import dense

pytestmark = pytest.mark.usefixtures("quick_compile")

TRUTH = dense.rotations(0.95, 2 * np.pi * np.array([5, 12, 30]) / 100, 4, noise=0.1)
TRUTH = TRUTH.replace(emission=TRUTH.emission * np.tile([1, 0], 3))
TRAIN, TEST = dense.draw(TRUTH, 2 * 32 * 16).reshape(2, 32, 16, 4)
SOURCES = [Source(5, dynamics="oscillator"), Source(12), Source(30, dynamics="fixed"), Source(44)]


@pytest.mark.slow
def test_hypergradients_match_finite_differences():
    start = factorial.drop(factorial.initialize(TRAIN, SOURCES, 100), [3])
    at = {
        "frequencies": np.array([5, 10, 29, 44.0]),
        "bandwidths": np.full(4, 2.0),
        "transition_precision": np.array([0, 1e3, 0, 0]),
        "mixing_precision": np.array([30.0, 0, 0, 0]),
    }

    @jax.jit
    @lambda score: jax.value_and_grad(score, has_aux=True)
    def slope(logs):
        prior = {name: at[name] * jnp.exp(logs[name]) for name in at}
        found = factorial.fit(start.with_prior(**prior), TRAIN, max_iterations=1000, tolerance=0)
        return factorial.log_likelihood(found.params, TEST).sum(), found

    zero = {name: np.zeros(4) for name in at}
    (_, found), gradient = slope(zero)
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose(found.params.mixing_precision[0], 30)
    np.testing.assert_allclose(found.params.transition_precision[1], 1e3)
    for name, step in zip(at, np.random.default_rng(0).normal(0, 2e-3, (4, 4)), strict=True):
        ahead, behind = (slope(zero | {name: way * step})[0][0] for way in (1, -1))
        np.testing.assert_allclose(gradient[name] @ step, (ahead - behind) / 2, rtol=0.01)


@pytest.mark.slow
def test_the_gradient_at_the_default_tolerance_is_the_optimums_on_real_eeg(data):
    """Where this fit stops by itself, the slope is −21."""
    y = read_recording(data / "eeg/S001R02.edf").get_data(["O1..", "Oz..", "O2..", "Pz.."], tmax=60)
    pieces = (y / y.std()).T.reshape(-1, 320, 4)
    train, test, _ = (
        (pieces - pieces.mean(axis=1, keepdims=True)).reshape(-1, 3, 320, 4).swapaxes(0, 1)
    )

    def score(hertz, start, **limits):
        held = np.array([0, 1e4, 0])
        model = start.with_prior(frequencies=jnp.array([0, hertz, 20]), transition_precision=held)
        found = factorial.fit(model, train, **limits)
        return factorial.log_likelihood(found.params, test).sum(), found.params

    start = factorial.initialize(train, [0, 8, 20], 160)
    slope_at = jax.jit(jax.grad(score, has_aux=True))
    for hertz in (8.0, 9.0):  # At 9 Hz, the fit alone stops at its limit of iterations.
        slope, optimum = slope_at(hertz, start)
        ahead, behind = (
            score(hertz + step, optimum, max_iterations=20_000, tolerance=0)[0]
            for step in (0.05, -0.05)
        )
        assert slope > 0
        np.testing.assert_allclose(slope, (ahead - behind) / 0.1, rtol=0.02)


@pytest.mark.slow
def test_a_fit_under_grad_keeps_the_sources_that_a_plain_one_does():
    truth = simulate.eeg(seconds=60, sfreq=128, channels=6, seed=1)
    gone = np.isin(truth.names, ["theta", "mu"])
    y = (truth.data - truth.mixing[:, gone] @ truth.sources[gone]).T
    y = (y / y.std()).reshape(-1, 256, 6)[::3]
    y -= y.mean(axis=1, keepdims=True)
    others = [Source(f, dynamics="oscillator") for f in (0, 0, 20, 50)]
    start = factorial.initialize(y, [Source(7), *others], 128)

    def bound(width):
        model = start.with_prior(
            frequencies=np.array([7.5, 0, 0, 20, 50]),
            bandwidths=jnp.array([width, *(source.bandwidth for source in others)]),
            transition_precision=np.array([1e7, 0, 0, 0, 0]),
        )
        return factorial.fit(model, y).objective

    value, slope = jax.jit(jax.value_and_grad(bound))(np.exp(0.5))
    assert 0 <= value - bound(np.exp(0.5)) < 10 and slope > 1


@pytest.mark.slow
def test_a_fit_that_is_cut_short_has_no_derivative():
    y = np.float32(TRAIN[:4, :, :2])
    start = factorial.initialize(y, [Source(12, dynamics="fixed")], 100)
    with pytest.raises(ValueError, match="derivative only at an optimum"):
        jax.grad(lambda y: factorial.fit(start, y, max_iterations=3).objective)(y)


def test_a_changed_prior_is_the_one_that_such_sources_would_have():
    def sources(first, second, width):
        return [
            Source(order=3),
            Source([0, first], bandwidth=width),
            Source(second, bandwidth=width),
        ]

    old, new = (
        factorial._prior.make_prior(s, 100, "vb", "full", False, float)
        for s in (sources(5, 9, 1), sources(7, 11, 3))
    )
    changed = old.with_frequencies(jnp.array([4.0, 7, 11])).with_bandwidths(jnp.full(3, 3.0))
    np.testing.assert_allclose(changed.center, new.center, atol=1e-15)


def test_a_device_without_float64_refuses_the_derivative(monkeypatch):
    y = np.float32(TRAIN[:2, :, :2])
    start = factorial.initialize(y, [Source(12, dynamics="fixed")], 100)
    monkeypatch.setattr(_backend, "_platform", lambda: "tpu")
    with pytest.raises(ValueError, match="needs float64"):
        jax.grad(lambda y: factorial.fit(start, y).objective)(y)
