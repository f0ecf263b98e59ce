import numpy as np
import pytest
import scipy.signal

import jaxssm
from jaxssm import simulate


def error(estimate, truth):
    return np.mean((estimate - truth)[512:-512] ** 2) / np.mean(truth[512:-512] ** 2)


def best_filter(signal, truth, bands):
    taps = (scipy.signal.firwin(1025, x, pass_zero=np.isscalar(x), fs=200) for x in bands)
    return min(error(scipy.signal.fftconvolve(signal, each, "same"), truth) for each in taps)


def test_separation_beats_the_best_filters_in_any_unit(tmp_path):
    truth = simulate.bcg(40, seed=1)
    y = 5e-3 - 1e-6 * truth.signal
    y[:3] = np.nan
    jaxssm.separate_bcg(y, truth.sfreq).save(tmp_path / "parts.safetensors")
    found = jaxssm.load(tmp_path / "parts.safetensors")
    assert np.flatnonzero(np.isnan(found.cardiac)).tolist() == [0, 1, 2]
    lows = np.arange(0.3, 2.01, 0.05)
    bands = [(low, high) for low in lows for high in (5, 6, 7, 8, 9, 10, 12, 15, 20, 40)]
    assert (
        error(-1e6 * found.cardiac, truth.cardiac)
        < best_filter(truth.signal, truth.cardiac, bands) / 2
    )
    breathing = -1e6 * (found.respiratory - 5e-3)
    assert error(breathing, truth.respiratory) < best_filter(truth.signal, truth.respiratory, lows)


def test_the_simulator_has_the_rhythm_and_noise_asked_for():
    truth = simulate.bcg(300, heart_rate=70, arrhythmia=0.1, noise=0.3)
    intervals = np.diff(truth.beats)
    assert 60 / intervals.mean() == pytest.approx(70, rel=0.01)
    assert np.ptp(60 / intervals) == pytest.approx(14, rel=0.1)
    assert truth.noise.std() == pytest.approx(0.3 * truth.cardiac.std())
    assert np.corrcoef(truth.noise[1:], truth.noise[:-1])[0, 1] == pytest.approx(0.9, abs=0.01)
    assert truth.cardiac[(truth.beats * 200).astype(int)].min() > 0.75 * truth.cardiac.max()


def test_templates_are_recovered_from_a_recording():
    shapes = simulate.BCGTemplates(((1, 0, 0.2), (-0.6, 2, 0.4)), (0, 0.2), (1, 0.3), 3.0)
    truth = simulate.bcg(120, arrhythmia=0.02, templates=shapes)
    found = simulate.BCGTemplates.fit(truth.cardiac, truth.respiratory, truth.beats, 200, peaks=2)
    phase = np.linspace(0, 2 * np.pi, 100)
    assert np.corrcoef(found.heartbeat(phase), shapes.heartbeat(phase))[0, 1] > 0.995
    assert abs(found.harmonics[1] / found.harmonics[0]) == pytest.approx(0.3, abs=0.05)
    assert found.breathing == pytest.approx(3)
