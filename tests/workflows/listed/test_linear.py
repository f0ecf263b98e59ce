"""Listed sources, which the factorial model fits in time."""

import functools

import mne
import numpy as np
import pytest
import scipy.signal

import jaxssm
from jaxssm import simulate
from jaxssm.io import read_recording
from tests.workflows.decomposition.common import decibels

pytestmark = pytest.mark.usefixtures("quick_compile")

SIMULATION = simulate.eeg(seconds=12, channels=6, seed=100)
DATA = SIMULATION.data
SOURCES = [
    jaxssm.Source(frequency, dynamics="oscillator", bandwidth=0.3)
    for frequency in (0, 0, 6, 10, 10.5, 20, 50, 80)
]


def decompose(data):
    return jaxssm.decompose(data, 250, SOURCES)


@functools.cache
def usual():
    return decompose(SIMULATION.to_raw())


def test_the_true_sources_are_kept_and_described():
    found = usual()
    assert found.kinds == ["drift"] * 2 + ["rhythm"] * 4 + ["mains"]
    assert found.pruned == [7] and found.status == jaxssm.Status.CONVERGED
    assert np.diff(found.elbo).min() > -1e-6
    match, correlations = SIMULATION.match(found.sources)
    assert correlations[2:].min() > 0.93
    np.testing.assert_allclose(found.frequencies[match[2:]], [6, 10, 10.5, 20, 50], atol=0.3)
    np.testing.assert_allclose(found.bandwidths[match[2:6]], [0.8, 0.6, 0.8, 1.5], rtol=0.5)
    np.testing.assert_allclose(
        found.source_sd[match[2:6]], (1 - correlations[2:6] ** 2) ** 0.5, rtol=0.4
    )
    np.testing.assert_allclose(found.amplitude * np.cos(found.phase), found.sources, atol=1e-9)
    rest = DATA - found.mixing @ found.sources
    assert 2e-6 < rest.std(axis=1).mean() < 4e-6


def test_volts_and_microvolts_give_the_same_result():
    found = decompose(1e6 * DATA)
    # Rounding alone can alter a step of the accelerated fit, which moves its end by this much.
    np.testing.assert_allclose(found.sources, usual().sources, atol=1e-2)
    np.testing.assert_allclose(found.mixing, 1e6 * usual().mixing, atol=0.3)
    np.testing.assert_allclose(
        found.elbo[-1] + DATA.size * np.log(1e6), usual().elbo[-1], atol=0.01
    )


@pytest.mark.slow
def test_epochs_bad_spans_gaps_and_jumps_make_pieces():
    epochs = DATA.reshape(6, 3, 1000).transpose(1, 0, 2)
    by_epoch = decompose(mne.EpochsArray(epochs, SIMULATION.to_raw().info))
    assert by_epoch.sources.shape == (3, 7, 1000)
    assert SIMULATION.match(np.hstack(by_epoch.sources))[1][2:].min() > 0.9
    cleaned = by_epoch.apply(mne.EpochsArray(epochs, SIMULATION.to_raw().info), "mains")
    assert isinstance(cleaned, mne.BaseEpochs)
    assert decibels(cleaned.get_data(), epochs, 49.5, 50.5) < -25

    wild, gap = np.random.default_rng(0).normal(0, 1e-2, (6, 100)), np.full((6, 100), np.nan)
    raw = mne.io.RawArray(np.hstack([epochs[0], wild, epochs[1], gap, epochs[2]]), cleaned.info)
    raw.set_annotations(mne.Annotations([4], [0.4], ["BAD_movement"]))
    found = decompose(raw)
    np.testing.assert_allclose(found.elbo[-1], by_epoch.elbo[-1])
    assert found.used.sum() == 3000 and np.isfinite(found.sources).all()
    np.testing.assert_array_equal(
        np.isnan(found.apply(raw, "mains").get_data()), np.isnan(raw.get_data())
    )

    jumped = DATA + 5e-3 * np.outer(np.arange(6) == 2, np.arange(3000) >= 1700)
    assert SIMULATION.match(usual().transform(jumped))[1][2:].min() > 0.9


def test_it_saves_and_its_settings_repeat_it(tmp_path):
    usual().save(tmp_path / "model")
    loaded = jaxssm.load(tmp_path / "model")
    np.testing.assert_allclose(loaded.transform(DATA), usual().sources, atol=1e-9)
    again = jaxssm.decompose(SIMULATION.to_raw(), **loaded.settings)
    np.testing.assert_array_equal(again.elbo, usual().elbo)


def test_a_duplicate_channel_changes_little():
    found = decompose(np.vstack([DATA, DATA[:1]]))
    np.testing.assert_allclose(found.mixing[6], found.mixing[0])
    assert SIMULATION.match(found.sources)[1][2:].min() > 0.93


@pytest.mark.slow
def test_another_inference_starts_from_the_main_models_sources():
    truth = simulate.eeg(seconds=30, channels=6, seed=100)
    found = jaxssm.decompose(truth.data, 250, model="map")
    assert truth.match(found.sources)[1][2:].min() > 0.9


@pytest.mark.slow
def test_a_listed_rhythm_stays_one_under_drifts_that_are_not_listed():
    truth = simulate.eeg(seconds=12, channels=3, seed=100)
    others = truth.mixing[:, [2, 4, 5, 6]] @ truth.sources[[2, 4, 5, 6]]
    wander = 2e-5 * np.random.default_rng(0).normal(size=truth.data.shape).cumsum(axis=1)
    found = jaxssm.decompose(truth.data - others + wander, 250, [[10]])
    alpha = list(found.origins).index(0)
    assert found.kinds[alpha] == "rhythm" and abs(found.frequencies[alpha] - 10) < 0.3
    assert abs(np.corrcoef(found.sources[alpha], truth.sources[3])[0, 1]) > 0.7


@pytest.mark.slow
def test_a_listed_rhythm_stays_one_on_raw_eeg(data):
    y = read_recording(data / "eeg/openbci-raw.txt").get_data()[5:8, 10_000:13_000]
    found = jaxssm.decompose(y, 250, [[10]])
    alpha = list(found.origins).index(0)
    hertz, power = scipy.signal.periodogram(found.sources[alpha], 250)
    assert found.kinds[alpha] == "rhythm"
    assert power[(hertz > 8) & (hertz < 13)].sum() > 0.8 * power.sum()


@pytest.mark.slow
def test_the_letters_demonstration_keeps_three_sources_after_restarts():
    mixture = simulate.random_sources(seed=101)
    found = jaxssm.decompose(mixture.data, 1, [jaxssm.Source(order=7)] * 5, restarts=2)
    assert len(found.kinds) == 3 and mixture.match(found.sources)[1].mean() > 0.9
    assert np.diff(found.elbo).min() > -1e-6


@pytest.mark.slow
def test_a_lead_field_gives_sources_in_its_units_by_maximum_likelihood():
    found = jaxssm.decompose(
        SIMULATION.data,
        250,
        SOURCES[:7],
        model="ml",
        mixing=SIMULATION.mixing,
        stop=8,
        resample=125,
    )
    np.testing.assert_allclose(found.mixing, SIMULATION.mixing)
    assert found.sfreq == 125
    assert (found.sources - SIMULATION.sources[:, :2000:2])[2:].std(axis=1).max() < 0.35


def test_an_artefact_marked_bad_shifts_nothing_else():
    raw = SIMULATION.to_raw().set_annotations(mne.Annotations(4, 0.4, "BAD"))
    before = usual().apply(raw, "drift").get_data()
    raw[0, 1000:1100] = DATA[:1, 1000:1100] + 0.05
    after = usual().apply(raw, "drift").get_data()
    np.testing.assert_allclose(after[:, 1150:], before[:, 1150:], atol=1e-6)
