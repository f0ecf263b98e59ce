"""The table of rhythms, on a simulated head with known truth."""

import functools

import mne
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

import jaxssm
from tests.separation.common import RATE, TIMES, as_raw
from tests.workflows.decomposition.test_electrodes import NAMES, PLACES, brain

pytestmark = pytest.mark.usefixtures("quick_compile")

DIPOLES = {
    "posterior alpha": ([0, -0.62, 0.25], 9.5),
    "left mu": ([-0.45, -0.05, 0.52], 12),
    "right mu": ([0.45, -0.05, 0.52], 12),
    "frontal theta": ([0, 0.42, 0.5], 6),
}


@functools.cache
def truth():
    """The patterns, by MNE's layered sphere, and the courses."""
    rng, info = np.random.default_rng(0), as_raw(np.zeros((19, 2)), NAMES).info
    places = dict(zip(NAMES, 0.095 * PLACES, strict=True))
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    where, ones = np.array([place for place, _ in DIPOLES.values()]), np.ones(len(DIPOLES))
    axes = where / np.linalg.norm(where, axis=1, keepdims=True)
    dipoles = mne.Dipole(ones.cumsum(), 0.095 * where, ones, axes, ones)
    sphere = mne.make_sphere_model((0, 0, 0), 0.095, verbose="error")
    fields = mne.make_forward_dipole(dipoles, sphere, info, verbose="error")[0]["sol"]["data"]
    courses = []
    for _, hertz in DIPOLES.values():
        drive = rng.standard_normal((len(TIMES), 2)) @ [1, 1j]
        wave = scipy.signal.lfilter([1], [1, -np.exp((2j * hertz - 1) * np.pi / RATE)], drive).real
        slow = scipy.ndimage.gaussian_filter1d(rng.standard_normal(len(TIMES)), RATE / 2)
        courses.append(wave * np.exp(0.4 * slow / slow.std()))
    return fields / np.abs(fields).max(axis=0), 10 * np.array(courses) / np.std(courses)


def comb():
    waves = [np.sin(2 * np.pi * 8.3 * k * TIMES + k) * 8 / k for k in (2, 4)]
    return np.random.default_rng(1).standard_normal((19, 2)) @ waves


@functools.cache
def raw():
    return as_raw(brain() + np.matmul(*truth()) + comb(), NAMES)


@functools.cache
def found():
    return jaxssm.decompose(raw())


def test_each_rhythm_is_named_placed_and_told_from_another_of_its_frequency():
    table = found().rhythms.set_index("name")
    assert sorted(table.index) == sorted(DIPOLES)
    for (name, (place, hertz)), course in zip(DIPOLES.items(), truth()[1], strict=True):
        row = table.loc[name]
        assert abs(row.frequency - hertz) < min(4 * row.frequency_sd + 0.05, 0.4)
        assert np.linalg.norm([row.x, row.y, row.z] - 95 * np.array(place)) < 25
        assert row.fit > 0.95 and 0.7 < row.reliability <= 1 and row.power > 6
        assert abs(np.corrcoef(found().sources[row.source], course)[0, 1]) > 0.9


def test_a_comb_is_one_line_that_artefacts_leave_in():
    assert found().kinds.count("line") == 1
    assert found().frequencies[found().kinds.index("line")] == pytest.approx(16.6, abs=0.05)
    for exclude, share in (("artefacts", 0), ("line", 1)):
        gone = (raw().get_data() - found().apply(raw(), exclude).get_data()) * 1e6
        assert np.sum(gone * comb()) / np.sum(comb() ** 2) == pytest.approx(share, abs=0.05)


def test_the_summary_is_the_tables_and_survives_saving(tmp_path):
    summary, table = found().summary, found().rhythms.set_index("name")
    assert summary["alpha_peak_low"] < summary["alpha_peak"] < summary["alpha_peak_high"]
    assert summary["alpha_peak"] == table.frequency["posterior alpha"]
    assert summary["left_mu_power"] == table.power["left mu"] and summary["beta_power"] is None
    # Bursts take most of the loudest quarter of the time.
    assert 7.5 < summary["left_mu_burst_rate"] * summary["left_mu_burst_length"] <= 15
    found().save(tmp_path / "a.safetensors")
    assert jaxssm.load(tmp_path / "a.safetensors").summary == summary


def test_a_background_has_no_rhythm_and_its_own_exponent_and_knee():
    assert jaxssm.decompose(as_raw(brain(), NAMES)).summary["alpha_peak"] is None
    white = np.fft.rfft(np.random.default_rng(0).standard_normal((19, len(TIMES))))
    x = np.fft.irfft(white * (5**2.5 + np.fft.rfftfreq(len(TIMES), 1 / RATE) ** 2.5) ** -0.5)
    summary = (quiet := jaxssm.decompose(as_raw(100 * x, NAMES))).summary
    assert quiet.rhythms.empty and summary["exponent"] == pytest.approx(2.5, abs=0.1)
    assert summary["knee"] == pytest.approx(5, abs=0.5)
    assert summary["offset"] == pytest.approx(np.log10(2e-8 / RATE), abs=0.15)


def test_a_notch_and_a_low_pass_filter_make_no_rhythm():
    x = brain() + np.matmul(*truth())
    for band, kind in (((47, 53), "stop"), (56, "low")):
        x = scipy.signal.sosfiltfilt(scipy.signal.butter(4, band, kind, fs=RATE, output="sos"), x)
    assert sorted(jaxssm.decompose(as_raw(x, NAMES)).rhythms.name) == sorted(DIPOLES)
