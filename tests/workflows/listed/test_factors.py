import dataclasses
import warnings

import mne
import numpy as np
import pytest

import jaxssm
from jaxssm import dfa, simulate
from jaxssm.io import read_recording
from jaxssm.workflows.listed.factors._sources import spectral_unmixing
from tests.workflows.decomposition.common import decibels, waking_alpha

pytestmark = [
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.filterwarnings("ignore:The sources of 'dfa'"),
]

# The first half is fitted. An average reference leaves five channels' worth.
TRUTH = simulate.modulated_sinusoids(
    1000, 250, bands=[(9, 11), (19, 21)], channels=6, noise_variance=0.1, seed=100
)
HUM = np.outer([1, 2, -1, 0.5, 3, 0], np.sin(2 * np.pi * 50 * np.arange(1000) / 250))
DATA = 1e-6 * (TRUTH.data + HUM - np.mean(TRUTH.data + HUM, axis=0))
RAW = mne.io.RawArray(DATA, mne.create_info(6, 250, "eeg"), verbose="error")


def decompose(data, **options):
    """No band covers the rhythm at 20 Hz."""
    usual = {"model": "dfa", "stop": 2, "background": "colored", "tolerance": 1e-4}
    return jaxssm.decompose(data, 250, [[9, 11], 15, 50, 80], **usual | options)


@pytest.fixture(scope="module")
def found():
    return decompose(RAW)


def test_each_rhythm_is_one_source_and_its_quadrature_is_pruned(found):
    assert [kind for kind in found.kinds if kind != "broadband"] == ["rhythm", "rhythm", "mains"]
    np.testing.assert_allclose(found.frequencies[:3], [10, 20, 50], atol=1.5)
    assert all(first + 1 in found.pruned for first in found.origins[:3])
    assert found.status == jaxssm.Status.CONVERGED
    np.testing.assert_allclose(found.sources.std(axis=1), 1)


def test_it_separates_and_cleans_new_data(found):
    assert TRUTH.match(found.transform(RAW))[1].min() > 0.95
    clean = found.apply(RAW, exclude="mains").get_data()
    assert decibels(clean[:, 500:], DATA[:, 500:], 49.5, 50.5) < -25
    assert abs(decibels(clean[:, 500:], DATA[:, 500:], 8, 22)) < 0.1
    np.testing.assert_allclose(clean.sum(axis=0), 0, atol=1e-15)


def test_a_bad_channel_is_ignored(found):
    damaged = RAW.copy().apply_function(lambda row: 1e3 * row[::-1], picks=["1"])
    damaged.info["bads"] = ["1"]
    assert TRUTH.match(found.transform(damaged))[1].min() > 0.9


def test_units_do_not_matter(found):
    scaled = decompose(DATA * 2.0**20)
    np.testing.assert_allclose(scaled.sources, found.sources, atol=1e-6)
    np.testing.assert_allclose(scaled.mixing / 2.0**20, found.mixing, rtol=1e-5)
    assert found.elbo[-1] - scaled.elbo[-1] == pytest.approx(488 * 5 * 20 * np.log(2))


def test_it_saves_loads_and_reports(found, tmp_path):
    found.save(tmp_path / "model.safetensors")
    loaded = jaxssm.load(tmp_path / "model.safetensors")
    np.testing.assert_allclose(loaded.transform(DATA[:, :500]), found.sources, atol=1e-9)
    loaded.report(tmp_path / "report.html")
    assert "Dynamical factor analysis" in (tmp_path / "report.html").read_text()


def test_ndfa_has_one_block_and_units_in_its_mixing(monkeypatch):
    asked, initialize = {}, dfa.initialize

    def already_compiled(y, bands, sfreq, key, **shape):
        asked.update(shape, bands=bands)
        return initialize(y, bands, sfreq, key=key)

    monkeypatch.setattr(dfa, "initialize", already_compiled)
    with pytest.warns(UserWarning, match="not held to their bands"):
        decompose(RAW, model="ndfa", restarts=2).apply(RAW, exclude=[0])
    assert asked["joint"] and asked["mixing_hidden"] == 30
    assert asked["bands"][:2] == [(8.5, 11.5), (14.5, 15.5)]


@pytest.mark.slow
def test_it_removes_a_real_hum(data):
    raw = read_recording(data / "eeg/openbci-raw.txt")
    real = raw.get_data([f"EXG Channel {n}" for n in range(3, 8)], start=5000, stop=5500)
    found = jaxssm.decompose(
        real, 250, [[0, 1], [8, 12], 60, [0, 80]], model="dfa", background="colored", tolerance=1e-4
    )
    with pytest.warns(UserWarning, match="other bands"):
        clean = found.apply(real, exclude="mains")
    assert decibels(clean, real, 59, 61) < -30
    assert abs(decibels(clean, real, 0, 2)) < 1


EEG = waking_alpha()


@pytest.fixture(scope="module")
def aperiodic():
    options = {"switching": True, "tolerance": 1e-4, "max_iterations": 150}
    return jaxssm.decompose(EEG, 125, [[8, 12], 50], model="dfa", **options)


@pytest.mark.slow
def test_over_the_aperiodic_background_each_pair_keeps_to_its_peak(aperiodic):
    assert aperiodic.settings["background"] == "aperiodic" and len(aperiodic.background) == 4
    with warnings.catch_warnings(action="error"):
        clean = aperiodic.apply(EEG, "mains")
    assert decibels(clean, EEG, 49.5, 50.5, 125) < -15
    assert abs(decibels(clean, EEG, 1, 30, 125)) < 0.02
    rest = aperiodic.apply(EEG, "rhythm")
    assert decibels(rest, EEG, 9, 11, 125) < -3
    assert abs(decibels(rest, EEG, 49.5, 50.5, 125)) < 0.05


@pytest.mark.slow
def test_over_that_background_it_saves_streams_and_bears_a_bad_channel(aperiodic, tmp_path):
    aperiodic.save(tmp_path / "model.safetensors")
    loaded = jaxssm.load(tmp_path / "model.safetensors")
    assert "levels" in loaded._separator.networks
    np.testing.assert_allclose(loaded.transform(EEG), aperiodic.sources, atol=1e-8)
    live = loaded.stream("mains", delay=0).push(EEG)
    assert decibels(live[:, 500:], EEG[:, 500:], 49.5, 50.5, 125) < -10
    damaged = EEG * [[1], [np.nan], [1], [1]]
    hum = aperiodic.kinds.index("mains")
    assert np.corrcoef(loaded.transform(damaged)[hum], aperiodic.sources[hum])[0, 1] > 0.98


@pytest.mark.slow
def test_only_a_nonlinear_mixing_of_more_sources_than_channels_is_warned_of(aperiodic):
    linear = aperiodic._separator
    units = {"networks": linear.networks | {"mixing_hidden_mean": np.ones((1, 30, 5))}}
    many = {"white": np.ones((4, 5))}
    assert not any(dataclasses.replace(linear, **change).caution for change in (units, many))
    assert "cancel each other" in dataclasses.replace(linear, **units, **many).caution


def test_mixed_factors_are_told_apart_by_their_spectra():
    truth = simulate.modulated_sinusoids(2000, 250, bands=[(3, 5), (9, 11), (49, 51)], seed=1)
    mixing = np.eye(3) + 0.6 * np.roll(np.eye(3), 1, axis=1)
    sources = truth.sources / truth.sources.std(axis=1, keepdims=True)
    left = np.abs(spectral_unmixing((mixing @ sources).T.reshape(2, -1, 3)) @ mixing)
    np.testing.assert_allclose(left / left.max(axis=1, keepdims=True), np.eye(3), atol=0.05)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"noise": "full"}, "noise"),
        ({"sources": [10], "mixing": np.ones((6, 1))}, "mixing"),
        ({"sources": [jaxssm.Source(order=2)]}, "order"),
        ({"sources": [jaxssm.Source(10, dynamics="fixed")]}, "dynamics='fixed'"),
    ],
)
def test_what_it_cannot_honour_is_refused_by_name(options, name):
    with pytest.raises(ValueError, match=f"'dfa' cannot take .*{name}"):
        jaxssm.decompose(RAW, model="dfa", **options)
