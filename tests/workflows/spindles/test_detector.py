import copy
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest

import jaxssm
from jaxssm import SpindleDetector, detect_spindles
from jaxssm.workflows.spindles import to_annotations
from tests.workflows.spindles.quick import OPTIONS, f1, night

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")
EEG, TRUTH = night(seed=1)


def as_raw(eeg, names=("C3", "C4")):
    return mne.io.RawArray(eeg * 1e-6, mne.create_info(list(names), 100, "eeg"), verbose="error")


@pytest.fixture(scope="module")
def detector():
    eeg, truth = night()
    with pytest.warns(RuntimeWarning, match="The chains have not mixed"):  # They are too short.
        return SpindleDetector(**OPTIONS).fit([as_raw(eeg)], [truth])


def test_finds_the_spindles_of_another_recording(detector):
    events = detector.detect(EEG, sfreq=100)
    assert f1(events, TRUTH) > 0.9
    assert events["probability"].between(detector.threshold_, 1).all()
    assert events["frequency"].between(11.5, 15).all()
    assert events["amplitude"].median() == pytest.approx(35, rel=0.25)
    assert events["duration"].median() == pytest.approx(np.median(TRUTH[:, 1]), abs=0.25)
    course = detector.probability(EEG, 100).set_index("time")["probability"]
    peaks = [course[onset : onset + duration].max() for onset, duration in events.values[:, :2]]
    np.testing.assert_allclose(peaks, events["probability"])


@pytest.mark.parametrize("level", ["chain", "marking"])
def test_the_events_come_from_the_posterior(detector, level):
    other, posterior = copy.copy(detector), detector.posterior_
    if level == "chain":  # Spindles become the states that lack them.
        swapped = posterior.draws.label_transition[..., ::-1]
        changed = {"draws": replace(posterior.draws, label_transition=swapped)}
    else:
        strictness = posterior.summaries["strictness"] + 10
        changed = {"summaries": posterior.summaries | {"strictness": strictness}}
    other.posterior_ = replace(posterior, **changed)
    assert f1(other.detect(EEG, 100), TRUTH) < 0.5 < f1(detector.detect(EEG, 100), TRUTH)


def test_each_scorers_marks_are_forecast():
    eeg, truth = night()
    marks = {"lenient": truth, "strict": truth[::3]}
    detector = SpindleDetector(threshold=0.01, **OPTIONS).fit(eeg, marks, 100)
    assert detector.scorers_ == ["lenient", "strict"]
    lenient, strict, either = (
        detector.detect(eeg, 100, sleeper=0, scorer=name)["probability"].sum()
        for name in (*marks, None)
    )
    assert lenient == pytest.approx(len(truth), rel=0.2)
    assert strict == pytest.approx(len(truth) / 3, rel=0.4)
    assert either == pytest.approx((lenient + strict) / 2, rel=0.01)


def test_needs_no_labels_and_ignores_units():
    microvolts, volts = (detect_spindles(EEG * unit, 100, **OPTIONS) for unit in (1, 1e-6))
    assert f1(microvolts, TRUTH) > 0.9
    pd.testing.assert_frame_equal(microvolts, volts.assign(amplitude=volts["amplitude"] * 1e6))


def test_a_white_background_is_no_obstacle():
    spindles = EEG - night(seed=1, density=0)[0]
    white = 5 * np.random.default_rng(0).normal(size=EEG.shape)
    assert f1(detect_spindles(spindles + white, 100, **OPTIONS), TRUTH) > 0.9


@pytest.mark.parametrize("sfreq", [50, 173.61, 200, 256])
def test_the_rate_hardly_matters(detector, sfreq):
    events, reference = detector.detect(night(sfreq, seed=1)[0], sfreq), detector.detect(EEG, 100)
    np.testing.assert_allclose(events["onset"], reference["onset"], atol=0.2)


def test_what_the_scorer_did_not_read_is_not_a_negative(detector):
    eeg, truth = night()
    partly = SpindleDetector(**OPTIONS).fit(eeg, truth[truth[:, 0] < 99], 100, scored=[(0, 99)])
    times = TRUTH[:, 0] + TRUTH[:, 1] / 2
    chance = partly.probability(EEG, 100)
    assert np.median(np.interp(times, chance["time"], chance["probability"])) > 0.6


def test_no_spindles_give_an_empty_table(detector):
    quiet, full = night(density=0)[0], detector.detect(EEG, 100)
    alpha = quiet + 40 * np.sin(2 * np.pi * 10 * (t := np.arange(30_000) / 100)) * (t % 15 < 2)
    for events in (
        detect_spindles(quiet, 100),
        detect_spindles(alpha, 100),
        detect_spindles(quiet * (1 + 9 * (t % 15 < 2)), 100),
        detector.detect(quiet, 100),
    ):
        pd.testing.assert_frame_equal(events, full.iloc[:0])
    with pytest.raises(ValueError, match="No clear spindle"):
        SpindleDetector().fit([quiet], sfreq=100)
    with pytest.warns(UserWarning, match="Nothing was searched"):
        assert detect_spindles(np.zeros(3000), 100).empty


def test_gaps_flat_stretches_bad_spans_and_other_stages_are_skipped(detector):
    eeg = EEG.copy()
    eeg[:, :3000], eeg[:, 3000:6000] = np.nan, 500
    raw = as_raw(eeg).set_annotations(mne.Annotations([60], [30], "BAD_movement"))
    events = detector.detect(raw, hypnogram=["N2"] * 3 + ["W"] + ["N3"] * 6)
    assert events["onset"].min() > 120
    assert f1(events, TRUTH[TRUTH[:, 0] > 120]) > 0.9


def test_a_drowned_sensor_spoils_point_estimates_but_not_fusion(detector):
    noisy = EEG.copy()
    noisy[0, :15_000] += 200 * np.random.default_rng(0).normal(size=15_000)
    naive = SpindleDetector(uncertainty=False, **OPTIONS).fit(*night(), 100)
    events = detector.detect(noisy, 100)
    assert f1(events, TRUTH) > 0.85 > 0.7 > f1(naive.detect(noisy, 100), TRUTH)
    assert (events["channel"][events["onset"] < 148] == 1).all()


def test_no_state_is_spent_on_a_sensor_that_drowns_during_training():
    eeg, truth = night()
    eeg[0, :15_000] += 200 * np.random.default_rng(0).normal(size=15_000)
    draws = SpindleDetector(**OPTIONS).fit(eeg, truth, 100).posterior_.draws
    assert draws.reliability[..., 0].mean() == pytest.approx(0.5, abs=0.05)


def test_channels_go_by_name_and_events_become_annotations(detector):
    raw = as_raw(np.stack([EEG[1], EEG[0] * 0, EEG[0]]), ["C4", "Cz", "C3"])
    events = detector.detect(raw)
    pd.testing.assert_frame_equal(events, detector.detect(as_raw(EEG)))
    marks = raw.set_annotations(to_annotations(events)).annotations
    np.testing.assert_allclose(marks.onset, events["onset"], atol=1e-6)
    with pytest.raises(ValueError, match="no channel 'C4'"):
        detector.detect(raw.drop_channels("C4"))


def test_recordings_may_order_their_channels_differently(monkeypatch):
    monkeypatch.setattr(SpindleDetector, "_fit", lambda self, prepared: prepared)
    first, second = SpindleDetector().fit([as_raw(EEG), as_raw(EEG[::-1], ["C4", "C3"])])
    np.testing.assert_array_equal(first.windows.trace, second.windows.trace)


def test_saves_and_loads(detector, tmp_path):
    detector.save(tmp_path / "model.safetensors")
    loaded = jaxssm.load(tmp_path / "model.safetensors")
    pd.testing.assert_frame_equal(loaded.detect(as_raw(EEG)), detector.detect(as_raw(EEG)))
    assert loaded.posterior_.diagnostics() == detector.posterior_.diagnostics()


def test_mistakes_are_named(detector):
    with pytest.raises(ValueError, match="not fitted"):
        SpindleDetector().detect(EEG, 100)
    with pytest.raises(ValueError, match="fitted to 2 channel"):
        detector.detect(EEG[0], 100)
    with pytest.raises(ValueError, match="events must be a list with an entry for each of 2"):
        SpindleDetector().fit([EEG, EEG], [TRUTH], 100)
    with pytest.raises(ValueError, match="mark no spindle"):
        SpindleDetector().fit([EEG], [np.empty((0, 2))], 100)
    for unknown in ({"sleeper": 1}, {"scorer": "Ada"}):
        with pytest.raises(ValueError, match="must be None or one of the fit's"):
            detector.detect(EEG, 100, **unknown)
    with pytest.raises(ValueError, match="setting must be one of"):
        SpindleDetector(setting="paper")


def test_on_dreams(data):
    file = np.load(data / "sleep" / "excerpt1.npz")
    starts, ends = file["union"][(file["union"][:, 0] > 700) & (file["union"][:, 1] < 1000)].T
    eeg = np.stack([file["eeg"][70_000:100_000], np.full(30_000, np.nan)])
    events = detect_spindles(eeg, 100, **OPTIONS)
    assert f1(events, np.column_stack([starts - 700, ends - starts])) > 0.5
