"""The table of rhythms, on a simulated head with known truth."""

import functools

import jax
import mne
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

import jaxssm
from jaxssm import separation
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
def truth(seed=0, pace=1):
    """The patterns, by MNE's layered sphere, and the courses."""
    rng, info = np.random.default_rng(seed), as_raw(np.zeros((19, 2)), NAMES).info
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
        pole = np.exp((2j * hertz * pace - 1) * np.pi / RATE)
        wave = scipy.signal.lfilter([1], [1, -pole], drive).real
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


PACES, MOVING = (1, 0.9, 1.1), TIMES % 10 >= 5


@functools.cache
def subjects():
    """Left mu halves while the first one moves. The last has none, and its channels reversed."""
    raws = []
    for n, pace in enumerate(PACES):
        fields, courses = truth(n, pace)
        sizes = np.ones_like(courses)
        sizes[1] = (2 - MOVING, 1, 0)[n]
        x, order = brain() + fields @ (sizes * courses), slice(None, None, -1 if n == 2 else 1)
        raws.append(as_raw(x[order], NAMES[order]))
    return raws


@functools.cache
def group():
    return jaxssm.decompose_many(subjects(), shared=True)


def test_row_k_is_one_rhythm_in_a_group_and_each_keeps_its_own_frequency():
    names = group()[0].rhythms.name.tolist()
    assert sorted(names) == sorted(DIPOLES)
    for n, (own, pace) in enumerate(zip(group(), PACES, strict=True)):
        assert own.rhythms.name.tolist() == names and own.rhythms.source.tolist() == [0, 1, 2, 3]
        assert own.rhythms.shared.all() and "shared" not in found().rhythms
        for (name, (_, hertz)), course in zip(DIPOLES.items(), truth(n, pace)[1], strict=True):
            if (n, name) != (2, "left mu"):
                assert own.frequencies[names.index(name)] == pytest.approx(hertz * pace, abs=0.4)
                assert abs(np.corrcoef(own.sources[names.index(name)], course)[0, 1]) > 0.85


def test_a_rhythm_that_a_subject_lacks_is_marked_and_changes_nothing(tmp_path):
    lacking, alone = group()[2], jaxssm.decompose(subjects()[2])
    row = lacking.rhythms.set_index("name").loc["left mu"]
    assert "left mu" not in alone.rhythms.name.tolist()
    assert row.reliability == 0 and row.power < 0.1 and row.channel == "C3"
    assert lacking.summary["left_mu_frequency"] is None
    assert lacking.summary["alpha_peak"] == alone.summary["alpha_peak"]
    cleaned = [x.apply(subjects()[2], "rhythm").get_data() for x in (lacking, alone)]
    assert np.std(cleaned[0] - cleaned[1]) < 0.01 * np.std(cleaned[1])
    lacking.save(tmp_path / "a.safetensors")
    assert jaxssm.load(tmp_path / "a.safetensors").rhythms.equals(lacking.rhythms)


def test_a_stack_of_models_shares_its_rhythms_under_jit():
    fitted = [jaxssm.decompose(raw).model for raw in subjects()[:2]]
    models, weights = jax.jit(separation.share)(jax.tree.map(lambda *x: np.stack(x), *fitted))
    assert weights.shape[:2] == (2, 12) and not weights[:, 4:].any()
    patterns = (models.mixing @ weights.mT)[..., :4].mT
    best = [np.abs(np.corrcoef(own, truth()[0].T)[:4, 4:]).argmax(axis=1) for own in patterns]
    assert best[0].tolist() == best[1].tolist() and sorted(best[0]) == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="stack of models"):
        separation.share(fitted[0])


def test_a_recording_with_other_channels_cannot_share():
    other = subjects()[0].copy().rename_channels(lambda name: f"other {name}")
    with pytest.warns(UserWarning, match="Recording 1: It has under half|absent.edf"):
        results = jaxssm.decompose_many(
            [subjects()[0], other, subjects()[1], "absent.edf"], shared=True
        )
    assert list(map(bool, results)) == [True, False, True, False]
    with pytest.raises(ValueError, match="default model and sources"):
        jaxssm.decompose_many(subjects(), sources=[[10]], shared=True)


def test_power_by_condition_shows_the_true_change_in_raw_data_and_in_epochs():
    own, raw = group()[0], subjects()[0].copy()
    with pytest.raises(ValueError, match="no annotations with a duration"):
        own.power(raw)
    raw.set_annotations(mne.Annotations(np.arange(0, 50, 5), 5, ["rest", "move"] * 5))
    events, codes = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, codes, 0, 5 - 1 / RATE, baseline=None)
    squares = (truth()[1] * [1 + 0 * TIMES, 2 - MOVING, 1 + 0 * TIMES, 1 + 0 * TIMES]) ** 2
    squares = squares.reshape(4, 10, -1).mean(axis=2)
    expected = 10 * np.log10(squares / squares.mean(axis=1, keepdims=True))
    for table in (own.power(raw), own.power(epochs)):
        assert table.condition.tolist() == np.repeat(["rest", "move"] * 5, 4).tolist()
        powers = table.pivot(index="name", columns="trial", values="power").loc[list(DIPOLES)]
        assert np.mean(np.abs(powers.to_numpy() - expected)) < 0.6
        assert powers.loc["left mu"].to_numpy().reshape(5, 2).mean(axis=0) @ [1, -1] > 3
    raw.annotations.append(raw.first_time + 5, 5, "BAD_noise")
    with pytest.warns(UserWarning, match="1 of 10 trials have no good data"):
        assert set(own.power(raw).trial) == set(range(10)) - {1}


def test_a_line_that_wanders_is_still_a_line():
    wander = 2 * np.pi * (8.3 * TIMES + 0.4 * np.sin(2 * np.pi * TIMES / 50))
    x = brain() + np.outer(np.random.default_rng(1).standard_normal(19), 8 * np.sin(wander))
    kinds = jaxssm.decompose(as_raw(x, NAMES)).kinds
    assert kinds.count("line") == 1 and "rhythm" not in kinds
