"""Sources that come and go, on simulations with known truth."""

import functools
import warnings

import mne
import numpy as np
import pytest

import jaxssm
from jaxssm import separation, simulate
from jaxssm.workflows.decomposition import remove_sources
from jaxssm.workflows.decomposition.prepare import _sections
from tests.separation.common import (
    BLINK,
    NAMES,
    RATE,
    TIMES,
    as_raw,
    blinks,
    brain,
    bumps,
    clenches,
    left,
)

pytestmark = pytest.mark.usefixtures("quick_compile")

ADDED = blinks(0)[0] + clenches(0)
DIRTY = brain(0) + ADDED
MARK = mne.Annotations([3], [1], ["BAD"])


@functools.cache
def usual():
    return jaxssm.decompose(as_raw(DIRTY))


def test_eyes_and_muscle_are_named_and_removed():
    found = usual()
    assert [kind for kind in found.kinds if kind != "drift"] == ["rhythm", "eye", "muscle"]
    assert found.table.confidence[-2:].min() > 0.8 and found.table.channel.iloc[-1] == "C3"
    assert left(found.apply(as_raw(DIRTY), "artifacts"), brain(0), ADDED) < 0.04
    assert left(found.apply(DIRTY / 1e6, "eye") * 1e6, DIRTY - blinks(0)[0], blinks(0)[0]) < 0.04
    np.testing.assert_allclose(found.transform(as_raw(DIRTY)), found.sources, atol=1e-9)


def test_activity_and_annotations_say_when():
    found, centers = usual(), blinks(0)[1]
    assert found.activity[0].all() and found.activity[-2, (centers * RATE).astype(int)].all()
    assert np.mean(found.activity[-1] == (TIMES % 12 > 11)) > 0.97
    marks = found.annotations[found.annotations.description == "muscle"]
    np.testing.assert_allclose(marks.onset, [11, 23, 35, 47], atol=0.2)
    assert found.table.active.iloc[-1] == pytest.approx(0.08, abs=0.03)


def test_a_saved_result_cleans_another_recording_and_spares_a_clean_one(tmp_path):
    usual().save(tmp_path / "model")
    found, added = jaxssm.load(tmp_path / "model"), blinks(1)[0] + clenches(1)
    assert found.table.equals(usual().table) and found.annotations == usual().annotations
    assert left(found.apply(as_raw(brain(1) + added), "artefacts"), brain(1), added) < 0.05
    assert left(found.apply(as_raw(brain(1)), "artefacts"), brain(1), brain(1)) < 0.005


def test_the_workflow_runs_the_model_that_it_shows():
    raw, found = as_raw(DIRTY), usual()
    own = np.asarray(separation.clean(found.model, raw.get_data().T)).T * 1e6
    assert left(found.apply(raw, "artefacts"), own, ADDED) < 1e-3
    assert left(jaxssm.clean(raw), own, ADDED) < 5e-3


def test_its_settings_repeat_a_fit():
    again = jaxssm.decompose(as_raw(DIRTY), **usual().settings)
    np.testing.assert_array_equal(again.sources, usual().sources)


@pytest.mark.slow
def test_a_very_long_recording_is_fitted_on_excerpts_and_cleaned_in_sections(monkeypatch):
    truth = np.hstack([brain(n) for n in range(3)])
    added = np.hstack([blinks(n)[0] + clenches(n) for n in range(3)])
    drift = 300 * np.outer(BLINK[::-1], np.sin(np.arange(truth.shape[1]) / RATE / 20))
    raw = as_raw(truth + added + drift).set_annotations(MARK)
    found, every = jaxssm.decompose(raw), ["artefacts", "drift"]
    whole = found.apply(raw, every).get_data() * 1e6
    sizes = {"LONG_SECONDS": 100, "_SECTION_SECONDS": 50, "_EXCERPTS": 4, "_EXCERPT_SECONDS": 15}
    for name, size in sizes.items():
        monkeypatch.setattr(_sections, name, size)
    in_parts = found.apply(raw, every)
    assert np.std(in_parts.get_data() * 1e6 - whole) < 0.1 * truth.std()
    in_place = remove_sources(found, raw.copy(), every, in_place=True)
    np.testing.assert_array_equal(in_place.get_data(), in_parts.get_data())
    assert left(jaxssm.clean(raw), truth + drift, added) < 0.05
    pieces = _sections.excerpts(raw, RATE, slice(0, raw.n_times))
    marks = pieces.annotations[pieces.annotations.description == "BAD"]
    assert (pieces.duration, *marks.onset, *marks.duration) == (60, 3, 1)


def test_a_bad_channel_and_a_gap_do_not_spread():
    data = DIRTY.copy()
    data[:, 3000:3100] = np.nan
    raw = as_raw(data)
    raw.info["bads"] = ["Fp2"]
    cleaned, good = usual().apply(raw, "artefacts").get_data() * 1e6, np.isfinite(data[0])
    np.testing.assert_allclose(cleaned[1], data[1])
    assert np.isnan(cleaned[:, ~good]).all()
    assert left(cleaned[[0], :][:, good], brain(0)[[0]][:, good], ADDED[[0]]) < 0.08


def test_clean_gives_back_the_type_that_it_was_given():
    array = jaxssm.clean(DIRTY.astype(np.float32), RATE)
    assert array.dtype == np.float32 and left(array, brain(0), ADDED) < 0.04
    epochs = mne.make_fixed_length_epochs(as_raw(DIRTY), 5, preload=True)
    cleaned = jaxssm.clean(epochs)
    assert isinstance(cleaned, mne.BaseEpochs)
    assert left(np.hstack(cleaned.get_data()) * 1e6, brain(0), ADDED) < 0.1
    with pytest.raises(ValueError, match="remove takes 'artefacts'"):
        jaxssm.clean(DIRTY, RATE, remove="blinks")


def test_k_complexes_stay():
    centers = np.arange(3, 48, 4.3)
    wave = bumps(centers + 0.35, 0.2) - 1.5 * bumps(centers, 0.12)
    data = brain(2) + 60 * np.outer([0.7, 0.7, 1, 1, 0.85, 0.85, 0.35, 0.35], wave)
    assert left(jaxssm.clean(as_raw(data)), data, data) < 1e-3
    with pytest.warns(UserWarning, match="an eye cannot be told from the brain"):
        np.testing.assert_array_equal(jaxssm.clean(data[2], RATE), data[2])


def test_an_eog_channel_names_an_eye_that_nothing_else_would():
    steps = np.convolve(np.sin(TIMES**1.3) > 0.5, np.hanning(9) / 4, "same")
    added, numbers = (
        80 * np.outer([1, -1, 0.7, -0.7, 0.5, -0.5, 0.4, -0.4], steps),
        list("01234567"),
    )
    raw = as_raw(np.vstack([brain(3) + added, added[0]]), [*numbers, "x"], ["eeg"] * 8 + ["eog"])
    assert "eye" in jaxssm.decompose(raw).kinds
    assert "eye" not in jaxssm.decompose(raw.pick(numbers)).kinds


def test_a_pop_is_removed_and_what_cannot_be_repaired_is_marked():
    pop = np.zeros((8, len(TIMES)))
    pop[5] = 400 * bumps([10], 0.05) - 300 * bumps([30], 0.08)
    found = jaxssm.decompose(as_raw(brain(4) + pop))
    assert found.table.query("kind == 'transient'").channel.tolist() == ["C4"]
    assert left(found.apply(as_raw(brain(4) + pop), "artefacts"), brain(4), pop) < 0.05

    wild = np.random.default_rng(0).standard_normal(pop.shape).cumsum(axis=1)
    raw = as_raw(
        DIRTY
        + 300
        * wild
        * (np.abs(TIMES - 20) < 1)
        * np.hanning(256).take(np.arange(len(TIMES)) - 19 * RATE, mode="clip")
    )
    with pytest.warns(UserWarning, match="could not be repaired.*BAD_unrepaired"):
        cleaned = usual().apply(raw, "artefacts")
    (mark,) = cleaned.annotations
    onset = mark["onset"] - raw.first_time
    assert 18 < onset < 19.3 and 20.7 < onset + mark["duration"] < 22
    middle = slice(round(19.5 * RATE), round(20.5 * RATE))
    np.testing.assert_allclose(cleaned.get_data()[:, middle], raw.get_data()[:, middle])
    with warnings.catch_warnings(action="error"):
        assert not usual().apply(raw, "rhythm").annotations


def test_a_heartbeat_is_named_and_removed_but_not_a_response_by_the_clock():
    def beating(times):
        wave = (
            bumps(times, 0.015)
            - 0.3 * bumps(times + 0.035, 0.015)
            + 0.25 * bumps(times + 0.25, 0.05)
        )
        return 60 * np.outer(np.linspace(-1, 1, 8), wave)

    added = beating(np.cumsum(0.85 + 0.05 * np.sin(np.arange(58))))
    found = jaxssm.decompose(brain(5) + added, RATE)
    assert found.kinds.count("heart") == 1
    assert left(found.apply(brain(5) + added, "heart"), brain(5), added) < 0.1
    np.testing.assert_array_equal(found.apply(brain(6), "heart"), brain(6))
    assert "heart" not in jaxssm.decompose(brain(5) + beating(np.arange(1, 50, 0.75)), RATE).kinds


@pytest.mark.slow
def test_a_fast_recording_is_cleaned_at_its_own_rate():
    mixture = simulate.eeg(20, 1000, channels=8, blinks=30)
    added = np.outer(mixture.mixing[:, -1], mixture.sources[-1])
    assert left(jaxssm.clean(mixture.data, 1000, "eye"), mixture.data - added, added) < 0.1


def test_a_result_that_did_not_look_says_so():
    found = jaxssm.decompose(DIRTY, RATE, switching=False)
    with pytest.warns(UserWarning, match="switching=True"):
        found.apply(DIRTY, "artefacts")
    with pytest.raises(ValueError, match="switching must be one of"):
        jaxssm.decompose(DIRTY, RATE, switching="yes")


def test_a_motion_channel_names_a_knock_that_is_too_small_by_itself():
    course = bumps([10, 25, 40], 0.1) - bumps([10.3, 25.3, 40.3], 0.1)
    shaken = np.random.default_rng(0).normal(0, 0.02, len(TIMES)) + course
    raw = as_raw(
        np.vstack([brain(7) + 110 * course, shaken]), [*NAMES, "AccX"], ["eeg"] * 8 + ["misc"]
    )
    assert "transient" in jaxssm.decompose(raw).kinds
    assert "transient" not in jaxssm.decompose(raw.pick(NAMES)).kinds
