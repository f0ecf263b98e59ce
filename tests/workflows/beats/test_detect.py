import mne
import numpy as np
import pandas as pd
import pytest

import jaxssm
from jaxssm import simulate
from jaxssm.workflows.beats._stitch import Piece, stitch
from tests.workflows.beats.scoring import interval_errors, nearest


@pytest.fixture(scope="module")
def truth():
    return simulate.bcg(108, noise=0.3, seed=1)


@pytest.fixture(scope="module")
def found(truth):
    return jaxssm.detect_beats(truth.signal, truth.sfreq)


def inner(times, stop=108):
    return times[(times > 0.5) & (times < stop - 0.5)]


def test_each_beat_is_found_once_with_honest_limits(truth, found):
    assert found.flags.empty
    assert len(inner(found.times)) == len(inner(truth.beats))
    np.testing.assert_allclose(inner(found.times), inner(truth.beats), atol=0.02)
    true = pd.Series(np.diff(truth.beats[nearest(truth.beats, found.times)]))
    limits = found.table[:-1]
    # The limits allow for a varying delay, which the simulator lacks.
    assert true.between(limits["interval_low"], limits["interval_high"]).mean() > 0.85
    assert (limits["interval_high"] - limits["interval_low"]).median() < 0.03
    assert limits["r_hat"].median() < 1.05
    assert found.density().sum() / 250 == pytest.approx(len(found.times), abs=1)
    rhythm = found.rhythm()
    expected = [60 / true.mean(), 1000 * true.std(), 1000 * np.sqrt(np.mean(np.diff(true) ** 2))]
    np.testing.assert_allclose(rhythm["estimate"], expected, rtol=0.03)
    assert (rhythm["low"] < rhythm["high"]).all()


def test_beats_save_and_load(found, tmp_path):
    found.save(tmp_path / "beats.safetensors")
    again = jaxssm.load(tmp_path / "beats.safetensors")
    pd.testing.assert_frame_equal(again.table, found.table)
    pd.testing.assert_frame_equal(again.flags, found.flags)
    pd.testing.assert_frame_equal(again.rhythm(10, 50), found.rhythm(10, 50))


def test_polarity_unit_offset_and_container_do_not_matter(truth):
    y = truth.signal[:3000]
    info = mne.create_info(["ECG", "BCG"], 200, "misc")
    raw = mne.io.RawArray([0 * y, 1e-6 - 1e-9 * y], info, verbose="error")
    plain, other = jaxssm.detect_beats(y, 200, sample=False), jaxssm.detect_beats(raw, sample=False)
    assert len(plain.times) > 10
    assert plain.interval_sd is None
    np.testing.assert_allclose(other.times, plain.times, atol=1e-6)


def test_spoilt_stretches_are_flagged_and_hold_no_beats(truth):
    y = truth.signal.copy()
    y[2000:2600] += 30 * np.random.default_rng(0).normal(size=600)
    y[5000:5600] = np.nan
    y[8000:8600] = 200
    y[15000:] = truth.noise[15000:]
    found = jaxssm.detect_beats(y, 200, sample=False)
    ends = found.flags["onset"] + found.flags["duration"]
    for time, reason in (
        (11.5, "movement"),
        (26.5, "missing"),
        (41.5, "flat"),
        (90, "no heartbeat"),
    ):
        assert list(found.flags["reason"][(found.flags["onset"] < time) & (ends > time)]) == [
            reason
        ]
    assert len(found.times) > 50 and found.times[-1] < 77
    assert np.abs(found.times - truth.beats[nearest(truth.beats, found.times)])[:-2].max() < 0.05
    assert np.isnan(found.intervals).sum() == 3


@pytest.mark.parametrize(
    ("signal", "reason"),
    [
        (np.random.default_rng(0).normal(size=3000), "no heartbeat"),
        (np.ones(3000), "flat"),
        (np.sign(np.random.default_rng(0).normal(size=3000)), "clipping"),
    ],
)
def test_no_beat_is_invented(signal, reason):
    with pytest.warns(UserWarning, match="No heartbeat"):
        found = jaxssm.detect_beats(signal, 100)
    assert found.flags.to_numpy().tolist() == [[0, 30, reason]]
    assert found.times.size == found.interval_sd.size == len(found.rhythm()) == 0


def test_windows_that_mark_different_deflections_are_joined_without_a_seam():
    beats = np.cumsum(np.random.default_rng(0).uniform(0.7, 1.1, 180))
    pieces = []
    for start, shift in ((0, 0), (48, 0.3), (96, 0)):
        own = beats[(beats > start - 2) & (beats < start + 62)] + shift
        pieces.append(Piece(start, start + 60, own, own[None]))
    joined, breaks = stitch(pieces)
    np.testing.assert_allclose(joined[0], beats[beats < 156])
    assert not breaks


@pytest.mark.parametrize(
    ("signal", "sfreq", "message"),
    [
        (np.zeros(500), 100, "too short"),
        (np.full(5000, np.nan), 100, "too short"),
        (np.zeros(5000), None, "sfreq="),
        (np.zeros(5000), 10, "too low"),
        (np.zeros((2, 5000)), 100, "one channel"),
    ],
)
def test_bad_input_is_named(signal, sfreq, message):
    with pytest.raises(ValueError, match=message):
        jaxssm.detect_beats(signal, sfreq)


@pytest.mark.slow
def test_an_irregular_chest_recording(data):
    with np.load(data / "cardiac" / "scg_CP-40.npz") as file:
        signal, reference = file["signal"][: 60 * 256], file["r_times"]
    errors, _ = interval_errors(jaxssm.detect_beats(signal, 256).times, reference[reference < 60])
    assert np.mean(np.abs(errors) <= 0.03) > 0.8


@pytest.mark.slow
def test_real_limits_hold_the_ecgs_intervals(data):
    with np.load(data / "cardiac/scg_CP-60.npz") as file:
        found = jaxssm.detect_beats(file["signal"][: 100 * 256], 256)
        errors, index = interval_errors(found.times, file["r_times"][file["r_times"] < 100])
    own = found.table.iloc[index[np.isfinite(errors)]]
    true = own["interval"] - errors[np.isfinite(errors)]
    assert true.between(own["interval_low"], own["interval_high"]).mean() > 0.85
    assert (own["interval_high"] - own["interval_low"]).median() < 0.015


@pytest.mark.slow
def test_a_weak_heartbeat_under_strong_breathing(data):
    with np.load(data / "cardiac/bcg_rwth.npz") as file:
        found = jaxssm.detect_beats(file["signal"], 1000, sample=False)
        assert np.mean(np.abs(interval_errors(found.times, file["r_times"])[0]) < 0.03) > 0.85
