"""Other supplies than 50 and 60 Hz, and data that MNE has projected or compensated."""

import contextlib

import mne
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import jaxssm
from jaxssm import simulate
from tests.workflows.decomposition.common import decibels

MIXTURE = simulate.eeg(seconds=30, blinks=20)
HUMLESS = MIXTURE.data - np.outer(MIXTURE.mixing[:, 6], MIXTURE.sources[6])

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.slow
@pytest.mark.parametrize("line", [16.7, 49])
def test_a_named_hum_is_removed_with_its_harmonic(line):
    phase = 2 * np.pi * line * np.arange(HUMLESS.shape[1]) / 250
    hum = np.outer(MIXTURE.mixing[:, 6], np.sin(phase) + 0.3 * np.sin(2 * phase))
    cleaned = jaxssm.clean(HUMLESS + hum, 250, "mains", line_freq=line)
    assert np.std(cleaned - HUMLESS) < 0.05 * hum.std()


@pytest.mark.filterwarnings("ignore:No source is of the kind")
@pytest.mark.parametrize("line", [None, 16.7, 20])
def test_a_recording_without_hum_loses_nothing_even_with_a_rhythm_there(line):
    assert_allclose(jaxssm.clean(HUMLESS, 250, "mains", line_freq=line), HUMLESS, atol=1e-12)


def test_a_rhythm_at_50_hz_is_no_alias_of_a_60_hz_supply():
    rng, times = np.random.default_rng(0), np.arange(7500) / 250
    gamma = scipy.signal.lfilter(
        [1], [1, -0.985 * np.exp(0.4j * np.pi)], rng.normal(size=7500)
    ).real
    sources = gamma / gamma.std(), np.sin(2 * np.pi * 60 * times)
    data = rng.normal(size=(4, 7500)) + np.array([[1, 3], [-1, 2], [0.5, 1], [0, 2]]) @ sources
    cleaned = jaxssm.clean(data, 250, "mains", switching=False)
    assert abs(decibels(cleaned, data, 49, 51)) < 0.1 and decibels(cleaned, data, 59.5, 60.5) < -20


@pytest.mark.slow
@pytest.mark.parametrize("fit_projected", [False, True])
def test_projectors_that_only_the_fit_or_only_the_data_had(tmp_path, fit_projected):
    raw = MIXTURE.to_raw().set_eeg_reference(projection=True, verbose="error")
    projected = raw.copy().apply_proj(verbose="error")
    fitted, other = (projected, raw) if fit_projected else (raw, projected)
    jaxssm.decompose(fitted).save(tmp_path / "model")
    found = jaxssm.load(tmp_path / "model")
    with (
        contextlib.nullcontext() if fit_projected else pytest.warns(UserWarning, match="apply_proj")
    ):
        own, cleaned = (found.apply(each, "artefacts").get_data() for each in (fitted, other))
    assert_allclose(cleaned.mean(axis=0), other.get_data().mean(axis=0), atol=1e-12)
    error = cleaned - cleaned.mean(axis=0) - (own - own.mean(axis=0))
    assert decibels(error, own - fitted.get_data(), 0, 125) < -15


def test_another_compensation_grade_is_refused():
    raw = mne.io.RawArray(HUMLESS[:6], mne.create_info(6, 250, "mag"), verbose="error")
    found = jaxssm.decompose(raw, switching=False)
    for channel in raw.info["chs"]:
        channel["coil_type"] += 3 << 16
    with pytest.raises(ValueError, match="grade 3, and the fit had 0"):
        found.apply(raw, "drift")
