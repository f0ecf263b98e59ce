"""Steady sources over a background of full rank."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import jaxssm
from jaxssm import lgssm, simulate
from tests.workflows.decomposition.common import decibels

pytestmark = pytest.mark.usefixtures("quick_compile")

RATE, TIMES = 128, 128 * 60
FREQUENCIES = np.fft.rfftfreq(TIMES, 1 / RATE)


def noise(seed, exponents=(2.2, 0.7), channels=6):
    """Each power law has patterns of its own, so no one filter can whiten the sum."""
    rng, total = np.random.default_rng(seed), 0
    for exponent in exponents:
        shape = (np.maximum(FREQUENCIES, 1.5) / 10) ** (-exponent / 2)
        white = np.fft.rfft(rng.standard_normal((channels, TIMES)))
        total += rng.standard_normal((channels, channels)) @ np.fft.irfft(white * shape)
    return total


def rhythm(seed, pitch):
    rng, pole = np.random.default_rng([seed, pitch]), np.exp((2j * pitch - 1.5) * np.pi / RATE)
    course = scipy.signal.lfilter([1], [1, -pole], rng.standard_normal((TIMES, 2)) @ [1, 1j]).real
    return rng.standard_normal(6), 1.5 * course / course.std()


def decompose(data, **options):
    return jaxssm.decompose(data, RATE, switching=False, **options)


DATA = noise(0) + np.outer(*rhythm(0, 10)) + np.outer(*rhythm(0, 23))


@functools.cache
def usual():
    return decompose(DATA)


@pytest.mark.parametrize("pitches", [(), (17,), (7, 17, 31)])
def test_the_rhythms_are_counted(pitches):
    found = decompose(noise(1) + sum(np.outer(*rhythm(1, pitch)) for pitch in pitches))
    rhythms = found.table.query("kind == 'rhythm'").sort_values("frequency")
    np.testing.assert_allclose(rhythms.frequency, pitches, atol=0.4)
    for n, pitch in zip(rhythms.source, pitches, strict=True):
        correlation = abs(np.corrcoef(found.sources[n], rhythm(1, pitch)[1])[0, 1])
        assert correlation > 0.8
        assert found.source_sd[n] == pytest.approx(np.sqrt(1 / correlation**2 - 1), rel=0.35)


def test_the_objective_never_falls():
    found = usual()
    assert found.status == jaxssm.Status.CONVERGED and found.used.all()
    assert np.diff(found.elbo).min() >= 0 and found.elbo[-1] > found.elbo[0]
    assert found.plot_bound().axes and decompose(DATA, max_samples=3000).used.sum() <= 3000


@pytest.mark.slow
def test_it_agrees_with_the_exact_kalman_fit_and_smoother():
    mixture = simulate.eeg(20, 125, channels=6, seed=100)
    found = jaxssm.decompose(mixture.data, 125, switching=False)
    listed = [
        jaxssm.Source(f, dynamics="oscillator", bandwidth=0.3) for f in (0, 0, 6, 10, 10.5, 20, 50)
    ]
    kalman = jaxssm.decompose(mixture.data, 125, listed)
    with jax.enable_x64(True):
        truth = mixture.projection @ lgssm.smooth(mixture.model, mixture.data.T).means.T
    ours = found.sources[mixture.match(found.sources)[0][2:]]
    for exact in (truth[2:], kalman.sources[mixture.match(kalman.sources)[0][2:]]):
        assert np.abs(np.diag(np.corrcoef(ours, exact), 5)).min() > 0.96


def test_the_background_gives_its_exponent_and_level_in_any_units():
    data = noise(2, exponents=[1.5])
    table, frequencies, density = decompose(data).background, *scipy.signal.welch(data, RATE)
    np.testing.assert_allclose(table.exponent, 1.5, atol=0.12)
    near = (frequencies > 8) & (frequencies < 16)
    levels = np.log10(np.mean(density[:, near] * frequencies[near] ** 1.5, axis=1))
    np.testing.assert_allclose(table.level, levels, atol=0.15)
    np.testing.assert_allclose(decompose(data / 1e6).background.level, table.level - 12, atol=1e-4)


def test_a_hum_whose_phase_differs_by_channel_is_one_source_and_goes_whole(tmp_path):
    angles = 2 * np.pi * 50.03 * np.arange(TIMES) / RATE + np.arange(6)[:, None]
    hum = 30 * np.cos(angles)
    decompose(DATA + hum).save(tmp_path / "model")
    found = jaxssm.load(tmp_path / "model")
    assert found.kinds.count("mains") == 1
    error = found.apply(DATA + hum, "mains") - DATA
    assert error.std() < 0.01 * hum.std() and np.abs(error).max() < 0.1 * hum.std()
    np.testing.assert_allclose(found.transform(DATA + hum), found.sources, atol=1e-9)


def test_a_filters_edge_and_an_average_reference_add_no_rhythm():
    sections = scipy.signal.butter(8, (1, 30), "band", fs=RATE, output="sos")
    filtered = scipy.signal.sosfiltfilt(sections, DATA - DATA.mean(axis=0)).astype(np.float32)
    rhythms = decompose(filtered).table.query("kind == 'rhythm'")
    np.testing.assert_allclose(sorted(rhythms.frequency), [10, 23], atol=0.4)


def test_an_absent_channel_is_ignored():
    data = DATA.copy()
    data[2, 2000:5000] = np.nan
    cleaned = usual().apply(data, "rhythm")[[0, 1, 3, 4, 5], 2000:5000]
    both = cleaned, noise(0)[[0, 1, 3, 4, 5], 2000:5000]
    assert abs(decibels(*both, 22, 24, RATE)) < 2 and abs(decibels(*both, 35, 60, RATE)) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"noise": "full"}, {"noise": "diagonal"}, {"background": "colored"}]
)
def test_no_option_swaps_the_model(options):
    found = decompose(DATA, **options)
    assert found._separator is None and found.settings.items() >= options.items()
    assert {10, 23} <= set(found.table.query("kind == 'rhythm'").frequency.round())


def test_mnes_default_epochs_keep_the_model_and_the_peaks():
    epochs = DATA[:, : 85 * 90].reshape(6, 85, 90).swapaxes(0, 1)[:65]  # of 0.7 s
    found = decompose(epochs)
    rhythms = found.table.query("kind == 'rhythm'").frequency
    assert found._separator is None and len(found.background) == 6
    np.testing.assert_allclose(sorted(rhythms), [10, 23], atol=0.7)


@pytest.mark.slow
def test_256_channels_keep_the_model_and_the_peak():
    pattern, course = np.random.default_rng(0).standard_normal(256), rhythm(0, 10)[1]
    data = (noise(0, channels=256) + np.outer(3 * pattern, course))[:, : 30 * RATE]
    with pytest.warns(UserWarning, match="still improving"):  # Each takes seconds.
        found = decompose(data, max_iterations=8)
    assert found._separator is None and found.kinds[0] == "rhythm"
    assert abs(np.corrcoef(found.sources[0], course[: 30 * RATE])[0, 1]) > 0.8
