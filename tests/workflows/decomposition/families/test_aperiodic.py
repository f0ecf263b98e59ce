"""Steady sources over a background of full rank."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from jaxssm.workflows.decomposition.families.aperiodic._bins import regress
from jaxssm.workflows.decomposition.families.aperiodic._births import grow

import jaxssm
from jaxssm import lgssm, simulate
from jaxssm.workflows.decomposition.prepare import Recording, cross_spectra, plan_windows, screen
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


def test_the_objective_rises_except_where_the_sources_change():
    found = usual()
    assert found.status == jaxssm.Status.CONVERGED and found.used.all()
    assert np.delete(np.diff(found.elbo), np.array(found.changes, int) - 1).min() > 0
    assert found.plot_bound().axes and decompose(DATA, max_samples=3000).used.sum() < 3000


def test_the_likelihood_and_evidence_are_those_of_the_dense_spectrum():
    recording = Recording(DATA, RATE, [], [], np.zeros(TIMES, bool), np.zeros(0, int), None)
    screening = screen(recording)
    spectra = cross_spectra(recording, screening, plan_windows(recording, screening, None))[0]
    model = grow(spectra, 10, None, print).model

    def dense(kept):
        columns = np.hstack([np.linalg.inv(model.unmixing), model.patterns[:, kept]])
        sizes = np.hstack([model.background, model.grid.shapes[model.peaks[kept]].T])
        spectrum = 2 * np.pi * columns * sizes[:, None] @ columns.T
        misfit = np.trace(np.linalg.solve(spectrum, 2 * np.pi * spectra.cross), axis1=1, axis2=2)
        return -spectra.counts @ (np.linalg.slogdet(spectrum)[1] + misfit)

    every = np.arange(len(model.peaks))
    assert model.log_likelihood == pytest.approx(dense(every))
    assert model.evidence[0] == pytest.approx(dense(every) - dense(every[1:]))
    assert 2 * spectra.counts.sum() == pytest.approx(TIMES)


@pytest.mark.parametrize(("sources", "size"), [(0, 1), (2, 1), (9, 1), (9, 1e6)])
def test_a_bin_is_solved_among_the_sources_or_the_channels_alike(sources, size):
    patterns = np.random.default_rng(0).standard_normal((3, 4, sources))
    patterns[..., :1] *= size
    left, values, right = np.linalg.svd(patterns, full_matrices=False)
    gain, log_det, _ = regress(patterns)
    np.testing.assert_allclose(gain, right.mT * (values / (1 + values**2))[:, None] @ left.mT, 1e-3)
    np.testing.assert_allclose(log_det, np.log1p(values**2).sum(axis=1))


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


def test_an_absent_channel_has_no_say():
    data = DATA.copy()
    data[2, 2000:5000] = np.nan
    cleaned = usual().apply(data, "rhythm")[[0, 1, 3, 4, 5], 2000:5000]
    both = cleaned, noise(0)[[0, 1, 3, 4, 5], 2000:5000]
    assert abs(decibels(*both, 22, 24, RATE)) < 2 and abs(decibels(*both, 35, 60, RATE)) < 0.3
