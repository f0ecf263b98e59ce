import chex
import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.signal

from jaxssm import Status, dfa, simulate

pytestmark = pytest.mark.usefixtures("quick_compile")

STEPS, AHEAD = 400, 20
SINUSOIDS = simulate.modulated_sinusoids(STEPS, bands=[(8, 12)], channels=4, seed=101)
BANDS = [(8, 12)]


def van_der_pol():
    rng, state, path = np.random.default_rng(0), np.array([2.0, 0.0]), []
    for _ in range(STEPS + AHEAD):
        for _ in range(10):
            x, v = state
            state = state + 0.04 * np.array([v, 2 * (1 - x**2) * v - x])
        state = state + rng.normal(0, 0.02, 2)
        path.append(state)
    return np.array(path) @ rng.standard_normal((2, 4)) + rng.normal(0, 0.2, (len(path), 4))


CYCLE = van_der_pol()
NOISY = SINUSOIDS.data.T
SATURATED = np.tanh(2 * SINUSOIDS.sources.T + [-2, -0.7, 0.7, 2]) + np.random.default_rng(1).normal(
    0, 0.03, (STEPS, 4)
)
UNITS = np.array([1e-6, 1e-13, 1, 1e3])
SUBJECTS = np.stack([NOISY, CYCLE[:STEPS], NOISY * UNITS, NOISY, CYCLE[:STEPS], SATURATED])
SUBJECTS[3, 7, 1] = np.nan


def fit(y, key):
    start = dfa.initialize(y, BANDS, 200, mixing_hidden=4, key=key)
    return dfa.fit(start, y, max_iterations=200, tolerance=1e-4)


@pytest.fixture(scope="module")
def fits():
    chex.clear_trace_counter()
    batched = jax.jit(jax.vmap(chex.assert_max_traces(fit, n=1)))
    found = jax.device_get(
        batched(SUBJECTS, jax.vmap(jax.random.key)(np.array([0, 1, 0, 2, 3, 4])))
    )
    return [jax.tree.map(lambda leaf, n=n: leaf[n], found) for n in range(len(SUBJECTS))]


def test_a_bad_subject_spoils_only_itself(fits):
    assert fits[0].status == Status.CONVERGED
    assert fits[3].status == Status.NON_FINITE
    assert np.isfinite([found.objective for found in fits[:3]]).all()


def test_it_finds_the_rhythm_the_noise_and_its_own_error(fits):
    model = fits[0].params
    assert SINUSOIDS.match((model.factors @ model.mixing.T).T)[1].min() > 0.9
    assert np.mean(model.noise_variance) == pytest.approx(0.5, rel=0.2)
    truth = (SINUSOIDS.mixing @ SINUSOIDS.sources).T
    errors = model.factors @ model.mixing.T + SUBJECTS[0].mean(axis=0) - truth
    stated = np.trace(model.mixing @ model.factor_cov @ model.mixing.T)
    assert np.sum(np.mean(errors**2, axis=0)) == pytest.approx(stated, rel=0.35)


def test_units_in_the_mixing_learn_how_channels_saturate(fits):
    # Two factors mixed linearly would leave at least what two principal components do.
    linear = np.linalg.eigvalsh(np.cov(SATURATED.T))[:2].sum()
    assert np.sum(fits[5].params.noise_variance) < linear / 2


def test_units_do_not_matter(fits):
    plain, scaled = fits[0], fits[2]
    np.testing.assert_allclose(scaled.params.factors, plain.params.factors, atol=1e-4)
    assert scaled.objective + STEPS * np.log(UNITS).sum() == pytest.approx(plain.objective)


def test_units_in_the_dynamics_learn_a_limit_cycle_and_forecast_it(fits):
    found, future = max(fits[1], fits[4], key=lambda restart: restart.objective), CYCLE[STEPS:]
    paths = np.asarray(dfa.forecast(jax.random.key(0), found.params, AHEAD))
    assert np.mean((np.median(paths, axis=0) - future) ** 2) < 0.2 * np.mean(CYCLE.var(axis=0))
    low, high = np.quantile(paths, [0.05, 0.95], axis=0)
    assert np.mean((low < future) & (future < high)) > 0.75


@pytest.mark.slow
def test_a_rhythm_that_comes_and_goes_is_followed():
    rng, on = np.random.default_rng(0), np.arange(2 * STEPS) % 400 < 200
    drive = np.where(on, 1, 0.1) * ([1, 1j] @ rng.standard_normal((2, len(on))))
    rhythm = scipy.signal.lfilter([1], [1, -0.9 * np.exp(0.1j * np.pi)], drive).real
    clean = np.outer(rhythm, [1, -1, 0.5, 2]).reshape(2, STEPS, 4)
    y = clean + rng.normal(0, 1, clean.shape)
    steady = dfa.fit(dfa.initialize(y, BANDS, 200), y, max_iterations=200, tolerance=1e-4)
    found = jax.jit(dfa.fit_switching, static_argnums=2)(steady.params, y, 25)
    errors = [np.mean((m.factors @ m.mixing.T - clean) ** 2) for m in (found.params, steady.params)]
    assert found.objective > steady.objective + 20 and errors[0] < 0.9 * errors[1]
    assert np.mean((found.params.drive.ravel() > 1) == on) > 0.9
    assert np.all(steady.params.drive == 1)
    # The data end while the rhythm is off.
    spread = [
        dfa.forecast(jax.random.key(0), m, 10).std(axis=0) for m in (found.params, steady.params)
    ]
    assert spread[0][:, -1, 3].mean() < 0.7 * spread[1][:, -1, 3].mean()
    with pytest.raises(ValueError, match="switches already"):
        dfa.fit(found.params, y)


def test_the_bound_is_the_objective_and_has_its_gradient(fits):
    model, y = fits[1].params, SUBJECTS[1]
    direction = np.random.default_rng(0).standard_normal((2, *y.shape))

    @jax.jit
    @jax.value_and_grad
    def along(step):
        moved = eqx.tree_at(
            lambda m: m._factors.means, model, model.factors + step * direction[0, :, :2]
        )
        return dfa.bound(moved, y + step * direction[1])

    assert along(0.0)[0] == pytest.approx(fits[1].objective)
    difference = (along(0.01 + 1e-6)[0] - along(0.01 - 1e-6)[0]) / 2e-6
    assert along(0.01)[1] == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.slow
def test_a_fit_refuses_a_derivative_that_would_be_wrong(fits):
    def objective(y):
        return dfa.infer(fits[0].params, y).objective

    with pytest.raises(ValueError, match="has no derivative"):
        jax.eval_shape(jax.grad(objective), SUBJECTS[0])


def test_single_precision_stays_single_and_on_the_device():
    with jax.numpy_rank_promotion("raise"):
        traced = jax.jit(fit).trace(NOISY.astype(np.float32), None)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(traced.out_info)} == {"float32", "int32"}
    assert "callback" not in str(traced.jaxpr)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, y: dfa.initialize(y.T, BANDS, 200), "Time comes first"),
        (lambda m, y: dfa.initialize(SUBJECTS[3], BANDS, 200), "NaN"),
        (lambda m, y: dfa.initialize(y * [1, 0, 1, 1], BANDS, 200), "flat channel"),
        (lambda m, y: dfa.initialize(y, [8, 12], 200), "pairs of Hz"),
        (lambda m, y: dfa.initialize(y, [(90, 110)], 200), "within 0 and 100 Hz"),
        (lambda m, y: dfa.initialize(y, BANDS, 200, hidden=-1), "hidden"),
        (lambda m, y: dfa.fit(m, y[:99]), "call infer first"),
        (lambda m, y: dfa.infer(m, y[:, :2]), "2 channels"),
        (lambda m, y: dfa.infer(m, y, length=1), "length"),
        (lambda m, y: dfa.infer(m, y, present=[True]), "present"),
        (lambda m, y: dfa.fit_switching(m, y, 0), "frame"),
        (lambda m, y: dfa.forecast(jax.random.key(0), m, 0), "steps"),
        (lambda m, y: simulate.modulated_sinusoids(bands=[(8, 120)]), "bands"),
    ],
)
def test_bad_input_is_named(fits, call, message):
    with pytest.raises(ValueError, match=message):
        call(fits[0].params, SUBJECTS[0])
