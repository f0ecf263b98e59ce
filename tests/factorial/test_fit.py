import chex
import equinox as eqx
import jax
import numpy as np
import pytest

from jaxssm import Source, Status, factorial
from jaxssm.io import read_recording
from tests.lgssm import dense

pytestmark = pytest.mark.usefixtures("quick_compile")

SFREQ, TRUE = 100, np.array([5.0, 12.0, 30.0])
TRUTH = dense.rotations(0.98, 2 * np.pi * TRUE / SFREQ, 2, noise=0.05)
PATTERNS = TRUTH.emission[:, ::2].copy()
TRUTH = TRUTH.replace(emission=np.kron(PATTERNS, [[1, 0]]))
Y = dense.draw(TRUTH, 2000).reshape(4, 500, 2)
MIXED = [
    Source(6, dynamics="oscillator"),
    Source(11.5, dynamics="fixed"),
    Source(29),
    Source(42, dynamics="oscillator"),
]


def poles(model):
    return np.linalg.eigvals(model.transitions)[:, 0]


def hertz(model):
    return np.abs(np.angle(poles(model))) * SFREQ / (2 * np.pi)


def fitted(y):
    return factorial.fit(factorial.initialize(y, MIXED, SFREQ), y)


@pytest.mark.slow
def test_more_sources_than_channels_with_each_kind_of_dynamics():
    found = fitted(Y)
    model = found.params
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose(hertz(model)[:3], [5, 11.5, 30], atol=0.15)
    np.testing.assert_allclose(poles(model)[1], np.exp(np.pi * (23j - 1) / SFREQ))
    (a, b), (c, d) = model.transitions[0]
    assert a == d and b == -c
    ratios = model.mixing[0, :3] / model.mixing[1, :3]
    np.testing.assert_allclose(np.arctan(ratios), np.arctan(PATTERNS[0] / PATTERNS[1]), atol=0.05)
    assert model.mixing_precision[3] > 100 * model.mixing_precision[:3].max()


def test_a_source_that_the_data_lack_is_not_active():
    assert factorial.initialize(Y, MIXED, SFREQ).active.all()
    models = [fitted(unit * Y).params for unit in (1, 1e-13)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    assert stacked.active.tolist() == [[True, True, True, False]] * 2
    assert factorial.drop(models[0], [0]).active.tolist() == [False, True, True, False]


def test_units_do_not_matter_and_a_fit_compiles_once(monkeypatch):
    usual = fitted(Y)
    chex.clear_trace_counter()
    monkeypatch.setattr(factorial._fit, "step", chex.assert_max_traces(factorial._fit.step, n=0))
    tesla = fitted(1e-13 * Y)
    np.testing.assert_allclose(tesla.objective + Y.size * np.log(1e-13), usual.objective, atol=0.5)
    np.testing.assert_allclose(tesla.trace[5] + Y.size * np.log(1e-13), usual.trace[5], atol=1e-6)


@pytest.mark.slow
def test_plain_iteration_rises_at_every_step_and_is_slower():
    start = factorial.initialize(Y, MIXED, SFREQ)
    plain = factorial.fit(start, Y, max_iterations=300, tolerance=0, accelerate=False)
    assert plain.status == Status.ITERATION_LIMIT and np.all(np.diff(plain.trace) > 0)
    assert fitted(Y).trace[100] > plain.objective


@pytest.mark.slow
def test_a_known_mixing_keeps_its_patterns_in_float32():
    y = np.float32(Y[0])
    start = factorial.initialize(y, [Source(f + 0.5) for f in TRUE], SFREQ, mixing=PATTERNS)
    found = factorial.fit(start, y, max_iterations=30)
    assert found.objective.dtype == np.float32 and found.objective > found.trace[0] + 20
    gains = found.params.mixing / PATTERNS
    np.testing.assert_allclose(gains[0], gains[1], rtol=1e-5)
    np.testing.assert_allclose(hertz(found.params), TRUE, atol=0.3)


@pytest.mark.slow
def test_float32_fits_raw_eeg_as_float64_does(data):
    y = read_recording(data / "eeg/openbci-raw.txt").get_data()[4:8, 5000:7500].T
    y, sources = y - y.mean(axis=0), [[0.5]] * 4 + [[10, 11]] * 2 + [[60]] * 2

    def run(y):
        return factorial.fit(factorial.initialize(y, sources, 250), y, max_iterations=150)

    single, double = run(np.float32(y)), run(y)
    assert single.status <= Status.ITERATION_LIMIT and single.objective.dtype == np.float32
    np.testing.assert_allclose(single.objective, double.objective, rtol=1e-3)
    same = jax.tree.map(lambda x: x.astype(float) if x.dtype == np.float32 else x, single.params)
    np.testing.assert_allclose(single.objective, factorial.bound(same, y), atol=1e-4 * y.size)
    ours, exact = factorial.separate(single.params, y), factorial.separate(same, y)
    assert np.all(np.abs(ours - exact).max(axis=0) < 1e-3 * np.abs(exact).max(axis=0))
    for degenerate in (y * [0, 1, 1, 1], y - y.mean(axis=1, keepdims=True)):
        assert run(np.float32(degenerate)).status <= Status.ITERATION_LIMIT


@pytest.mark.slow
def test_subjects_under_vmap_have_a_status_each():
    subjects = np.stack([Y, np.where(Y > 2, np.nan, Y)])
    found = eqx.filter_jit(jax.vmap(fitted))(subjects)
    assert list(found.status) == [Status.CONVERGED, Status.NON_FINITE]
    np.testing.assert_allclose(found.trace[0, :10], fitted(Y).trace[:10])


def test_the_bound_is_differentiable():
    model = fitted(Y).params
    slope = jax.jit(jax.value_and_grad(lambda scale: factorial.bound(model, scale * Y)))
    difference = (slope(1 + 1e-5)[0] - slope(1 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(slope(1.0)[1], difference, rtol=1e-6)


@pytest.mark.slow
def test_padding_changes_nothing():
    padded = np.pad(Y, ((0, 1), (0, 12), (0, 0)))
    padded[:, 500:] = 7
    start = factorial.initialize(Y, MIXED, SFREQ)
    found = factorial.fit(start, padded, length=500)
    np.testing.assert_allclose(found.trace[:8], fitted(Y).trace[:8], rtol=1e-9)
    own = factorial.initialize(padded, MIXED, SFREQ, length=500)
    np.testing.assert_allclose(own.noise_cov, start.noise_cov, rtol=0.1, atol=0.02)


@pytest.mark.slow
def test_a_dropped_oscillator_leaves_the_fit_accelerated():
    dropped = factorial.drop(factorial.initialize(Y, MIXED, SFREQ), [3])
    plain = factorial.fit(dropped, Y, max_iterations=300, tolerance=0, accelerate=False)
    assert factorial.fit(dropped, Y).trace[60] > plain.trace[150]


def test_a_dropped_source_can_be_left_out():
    dropped = factorial.drop(fitted(Y).params, [3])
    settled = factorial.fit(dropped, Y)
    assert settled.objective >= fitted(Y).objective - 0.1
    smaller = factorial.shrink(settled.params)
    assert smaller.mixing.shape == (2, 3)
    np.testing.assert_allclose(factorial.bound(smaller, Y), settled.objective, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: factorial.initialize(Y, [[60]], SFREQ), "above the Nyquist frequency, 50 Hz"),
        (lambda: factorial.initialize(Y, [], SFREQ), "sources is empty"),
        (lambda: factorial.initialize(Y * np.nan, [[1]], SFREQ), "y holds NaN"),
        (lambda: factorial.initialize(Y, [[1]], SFREQ, noise="white"), "noise must be one of"),
        (lambda: factorial.initialize(Y, [[1]], SFREQ, mixing=PATTERNS), "mixing must have shape"),
        (lambda: factorial.initialize(Y, [[1]], SFREQ, length=501), "from 2 to y's 500 steps"),
        (lambda: fitted(Y).params.with_prior(frequencies=[1, 2]), "the sources list .4."),
        (lambda: fitted(Y).params.with_prior(bandwidths=-1), "zero or more"),
        (lambda: factorial.fit_shared(fitted(Y).params, Y), "one start for each subject"),
        (lambda: Source(), "needs frequencies, or an order"),
        (lambda: Source(10, order=2), "not both"),
        (lambda: Source(order=2, dynamics="fixed"), "needs frequencies, not an order"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
