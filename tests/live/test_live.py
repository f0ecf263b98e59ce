"""Cleaning and phase, sample by sample, on simulations with known truth."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import jaxssm
from jaxssm import lgssm, live, simulate
from jaxssm.live import _bursts, _oscillators
from jaxssm.workflows.decomposition import _stream

pytestmark = pytest.mark.usefixtures("quick_compile")

RATE, FITTED, LATE = 125, 30 * 125, 25
TRUTH = simulate.eeg(60, RATE, channels=6, blinks=20)
NEW, SOURCES = TRUTH.data[:, FITTED:], TRUTH.sources[:, FITTED:]


@functools.cache
def found():
    return jaxssm.decompose(TRUTH.data[:, :FITTED], RATE)


@functools.cache
def usual():
    return found().stream().push(NEW)


def part(*names):
    rows = [n for n, name in enumerate(TRUTH.names) if any(x in name for x in names)]
    assert len(rows) >= len(names)
    return TRUTH.mixing[:, rows] @ SOURCES[rows]


def left(cleaned, added, span=slice(2 * RATE, None)):
    """The share of the addition's power above 1 Hz that is still in error."""
    both = cleaned[:, LATE:] - (NEW - added)[:, :-LATE], added[:, :-LATE]
    sections = scipy.signal.butter(2, 1, "high", fs=RATE, output="sos")
    error, before = (scipy.signal.sosfiltfilt(sections, x[:, span]) for x in both)
    return np.sum(error**2) / np.sum(before**2)


ARTEFACTS = part("mains", "blinks")


def test_artefacts_go_and_what_is_not_excluded_stays():
    assert left(usual(), ARTEFACTS) < 0.03
    assert left(found().stream("mains").push(NEW), part("mains")) < 0.03
    np.testing.assert_array_equal(found().stream(()).push(NEW)[:, LATE:], NEW[:, :-LATE])
    steady = found().stream(["artefacts", "drift"]).push(NEW)
    assert left(steady, part("mains", "blinks", "drift")) < 0.05
    assert steady.std(axis=1).mean() < NEW.std(axis=1).mean() / 2


def test_the_cut_into_chunks_changes_nothing_and_compiles_nothing():
    stream, cuts = found().stream(), np.cumsum([1, 0, 1, 7, 32, 33, 500, 2])
    programs = _stream._advance._cache_size()
    parts = [stream.push(chunk) for chunk in np.split(NEW, cuts, axis=1)]
    np.testing.assert_array_equal(np.hstack(parts), usual())
    assert _stream._advance._cache_size() == programs


def test_with_no_delay_nothing_depends_on_the_future():
    first, second = (found().stream(delay=0).push(x) for x in (NEW[:, :900], NEW))
    np.testing.assert_array_equal(first, second[:, :900])
    assert left(np.pad(second, ((0, 0), (LATE, 0)))[:, :-LATE], ARTEFACTS) < 0.2


@pytest.mark.parametrize("fault", ["dropped", "dead", "flat", "jump"])
def test_a_fault_does_not_spoil_what_follows(fault):
    x, others = NEW.copy(), [0, 1, 3, 4, 5]
    if fault == "dropped":
        x[:, 1000:1100], x[1, 1200], x[3, 1203] = np.nan, np.inf, np.nan
    else:
        x[2, 1000:] = {"dead": np.nan, "flat": 0, "jump": x[2, 1000:] + 0.02}[fault]
    cleaned = found().stream().push(x)
    filled = np.broadcast_to(np.isfinite(x).any(axis=0), x.shape)
    np.testing.assert_array_equal(np.isfinite(cleaned[:, LATE:]), filled[:, :-LATE])
    unfilled = found().stream(["mains", "eye"]).push(x)
    np.testing.assert_array_equal(np.isfinite(unfilled[:, LATE:]), np.isfinite(x[:, :-LATE]))
    error = (cleaned - usual())[others, 1400:]
    assert np.sum(error**2) < 0.05 * np.sum(ARTEFACTS[others, 1400:] ** 2)


def test_a_wrong_chunk_is_refused_and_leaves_the_state():
    stream = found().stream()
    stream.push(NEW[:, :100])
    for chunk, remedy in ((NEW.T, r"chunk\.T"), (NEW[:, 0], "one sample"), (NEW[:3], "6 channels")):
        with pytest.raises(ValueError, match=remedy):
            stream.push(chunk)
    np.testing.assert_array_equal(stream.push(NEW[:, 100:200]), usual()[:, 100:200])
    with pytest.raises(ValueError, match="delay must be from 0"):
        found().stream(delay=-1)


def test_the_phase_is_as_sure_as_it_says_and_less_sure_after_a_gap():
    stream, beta = found().stream(), TRUTH.names.index("beta")
    n = np.abs(found().frequencies[np.array(found().kinds) == "rhythm"] - 20).argmin()
    assert stream.phase_sd[n] > 1.8
    rows = [
        (stream.push(x[:, None]), stream.phase, stream.phase_sd, stream.amplitude)[1:]
        for x in NEW.T
    ]
    phase, spread, amplitude = np.array(rows)[RATE:, :, n].T
    sign = np.sign(found().sources[n] @ TRUTH.sources[beta, :FITTED])
    true = scipy.signal.hilbert(sign * SOURCES[beta])[RATE:]
    errors = np.abs(np.angle(true * np.exp(-1j * phase)))
    assert errors.mean() < 0.7 and 0.85 < np.mean(errors < 1.645 * spread) < 0.97
    assert np.corrcoef(amplitude, np.abs(true))[0, 1] > 0.6
    stream.push(np.full((6, 2 * RATE), np.nan))
    assert stream.phase_sd[n] > 1.7


def test_the_background_is_followed_as_it_grows():
    noise = np.random.default_rng(0).normal(0, 8e-6, (6, 120 * RATE)) * np.linspace(
        0, 1, 120 * RATE
    )
    stream = found().stream()
    stream.push(np.tile(NEW, 4) + noise)
    grown = np.log(stream._state._bursts[1].noise).mean()
    stream = found().stream()
    stream.push(np.tile(NEW, 4))
    assert grown > np.log(2) + np.log(stream._state._bursts[1].noise).mean()


def test_the_pure_step_under_scan_vmap_and_grad():
    model = found().stream().model

    def run(y):
        return jax.lax.scan(functools.partial(live.step, model), live.init(model), y)[1].cleaned

    both = jax.jit(jax.vmap(run))(np.array([NEW.T[:400], NEW.T[400:800]]))
    np.testing.assert_allclose(both[0, LATE:], usual().T[LATE:400], atol=1e-13)
    power = jax.jit(jax.value_and_grad(lambda gain: run(gain * NEW.T[:400]).var()))
    slope = (power(1 + 1e-6)[0] - power(1 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(power(1.0)[1], slope, rtol=1e-4)


@pytest.mark.slow
def test_a_listed_fit_at_a_lower_rate_streams_at_the_recordings_own():
    fast = simulate.eeg(16, 600, channels=6, blinks=20)
    listed = [jaxssm.Source(f, dynamics="oscillator") for f in (0, 0, 6, 10, 10.5, 20, 50)]
    stream = jaxssm.decompose(fast.data, 600, listed, resample=150, switching=True).stream()
    added = fast.mixing[:, -2:] @ fast.sources[-2:]
    error = stream.push(fast.data)[:, 120:] - (fast.data - added)[:, :-120]
    assert stream.delay == 0.2 and error[:, 600:].var() < 0.1 * added.var()


def test_the_settled_covariance_solves_riccatis_equation():
    rng = np.random.default_rng(0)
    transition, emission = rng.standard_normal((4, 4)) / 3, rng.standard_normal((2, 4))
    expected = scipy.linalg.solve_discrete_are(transition.T, emission.T, np.eye(4), np.eye(2))
    ours = _oscillators._settled(transition, np.eye(4), emission.T @ emission)
    np.testing.assert_allclose(ours, expected, rtol=1e-6)


def test_the_bursts_filter_is_the_engines():
    model, rng = found().stream().model._bursts, np.random.default_rng(0)
    (rank, states), count = model.emission.shape, len(model.trust)
    drives, white = rng.uniform(0.1, 2, (20, count)), rng.standard_normal((20, rank))
    state = first = _bursts.start(model)[1]
    for drive, row in zip(drives, white, strict=True):
        state = _bursts.update(model, state._replace(noise=first.noise), drive, row, np.True_)[0]
    transition = np.eye(states, k=-count)
    transition[:count, : 2 * count] = np.hstack([np.diag(row) for row in model.dynamics])
    covs = np.pad(drives, ((0, 0), (0, states - count)))[:, :, None] * np.eye(states)
    parts = np.zeros(states), covs[0], transition, covs, model.emission, np.eye(rank)
    expected = lgssm.filter(lgssm.LGSSM(*parts, time_varying="transition_cov"), white)
    np.testing.assert_allclose(state.mean, expected.means[-1], atol=1e-8)
