"""Bad electrodes, passing noise and the head, on a simulated head with known truth."""

import dataclasses
import functools
import itertools
import warnings

import jax
import mne
import numpy as np
import pytest
import scipy.signal

import jaxssm
from jaxssm import separation
from jaxssm.io import electrode_places
from tests.separation.common import RATE, TIMES, as_raw, blinks, bumps, left

pytestmark = [
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.filterwarnings("ignore:Estimated from the other"),
]

NAMES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
PLACES = electrode_places(NAMES) / 0.095


@functools.cache
def fields(seed, count, depth):
    """Of random dipoles in MNE's layered sphere, which shares no code with our own head."""
    rng, info = np.random.default_rng(seed), as_raw(np.zeros((19, 2)), NAMES).info
    info.set_montage(
        mne.channels.make_dig_montage(
            dict(zip(NAMES, 0.095 * PLACES, strict=True)), coord_frame="head"
        )
    )
    where = rng.normal(size=(count, 3))
    where[:, 2] = np.abs(where[:, 2])
    where /= np.linalg.norm(where, axis=1, keepdims=True)
    axes = where + 0.5 * rng.normal(size=where.shape)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    dipoles = mne.Dipole(
        np.arange(count), 0.095 * depth * where, np.ones(count), axes, np.ones(count)
    )
    sphere = mne.make_sphere_model((0, 0, 0), 0.095, verbose="error")
    found = mne.make_forward_dipole(dipoles, sphere, info, verbose="error")[0]["sol"]["data"]
    return found / np.abs(found).max(axis=0)


def slow_noise(seed, rows):
    noise = np.random.default_rng(seed).standard_normal((rows, len(TIMES)))
    return scipy.signal.lfilter([0.44], [1, -0.9], noise)


@functools.cache
def brain():
    """About 10 µV in each channel."""
    noise = 0.5 * np.random.default_rng(1).standard_normal((19, len(TIMES)))
    return 2.5 * fields(0, 120, 0.65) @ slow_noise(0, 120) + noise


def gate(start, seconds):
    return np.sin(np.pi * np.clip((TIMES - start) / seconds, 0, 1))


def on(name, course):
    return np.outer(np.array(NAMES) == name, course)


def cleaned(microvolts, **options):
    return jaxssm.clean(as_raw(microvolts, NAMES), **options).get_data() * 1e6


@functools.cache
def movements():
    rng, courses = np.random.default_rng(2), slow_noise(2, 6)
    patterns = PLACES @ rng.normal(size=(3, 6)) + rng.normal(size=(19, 6))
    return 60 * patterns @ (courses * [gate(4 + 7.5 * n, 1.5) for n in range(6)])


@functools.cache
def usual():
    return jaxssm.decompose(as_raw(brain(), NAMES))


def test_a_brain_alone_is_left_alone_without_a_word():
    with warnings.catch_warnings(action="error", category=jaxssm.JaxssmWarning):
        assert left(cleaned(brain()), brain(), brain()) < 0.003
    assert usual().bad_channels == []


@pytest.mark.parametrize("fault", ["noise", "gain"])
def test_a_bad_channel_is_named_and_estimated(fault):
    added = on("C3", 60 * slow_noise(3, 1)[0] if fault == "noise" else 14 * brain()[8])
    raw = as_raw(brain() + added, NAMES)
    found = jaxssm.decompose(raw)
    (mark,) = found.annotations[found.annotations.description == "electrode"]
    assert found.bad_channels == ["C3"] and mark["ch_names"] == ("C3",) and mark["duration"] == 50
    with pytest.warns(UserWarning, match="Estimated from the other channels while bad: C3"):
        repaired = found.apply(raw, "electrode").get_data() * 1e6
    assert left(repaired[8:9], brain()[8:9], brain()[8:9]) < 0.5
    assert left(np.delete(repaired, 8, 0), np.delete(brain(), 8, 0), brain()) < 0.003
    np.testing.assert_array_equal(found.apply(raw).get_data(), raw.get_data())


def test_two_electrodes_that_share_their_noise_are_both_bad():
    added = on("C3", 200 * (shared := slow_noise(3, 1)[0])) + on("P4", 28 * shared)
    assert jaxssm.decompose(as_raw(brain() + added, NAMES)).bad_channels == ["C3", "P4"]


def test_live_movements_and_pops_go_and_spikes_stay():
    def streamed(added, exclude="artefacts"):
        stream = usual().stream(exclude, delay=0.2)
        late = round(stream.delay * RATE)
        data = np.pad(brain() + added, ((0, 0), (0, late)), constant_values=np.nan)
        return stream.push(data / 1e6)[:, late:] * 1e6

    pops = on("F4", 200 * np.exp(-(TIMES % 5) / 0.2) * (TIMES > 5))
    spikes = np.outer(150 * fields(5, 1, 0.7), np.exp(-(((TIMES % 4 - 2) / 0.03) ** 2)))
    assert left(streamed(movements()), brain(), movements()) < 0.15
    assert left(streamed(spikes), brain() + spikes, spikes) < 0.02
    assert left(streamed(pops, "electrode"), brain(), pops) < 0.5
    assert left(streamed(movements(), "electrode"), brain(), movements()) > 0.7


def test_a_loose_contact_is_repaired_for_as_long_as_it_lasts():
    added = on("P4", 90 * slow_noise(4, 1)[0] * gate(20, 5))
    raw = as_raw(brain() + added, NAMES)
    assert left(usual().apply(raw, "electrode"), brain(), added) < 0.08
    marks = jaxssm.decompose(raw).annotations
    marks = marks[marks.description == "electrode"]
    assert {*marks.ch_names} == {("P4",)} and 19 < marks.onset[0] < 21.5
    assert 3 < marks.duration.sum() < 7


def test_movements_go_and_spikes_of_their_size_stay():
    assert left(cleaned(brain() + movements()), brain(), movements()) < 0.05
    spikes = -120 * np.outer(fields(5, 1, 0.7), bumps(np.arange(3, 48, 3.7), 0.02))
    assert left(cleaned(brain() + spikes), brain() + spikes, spikes) < 0.05


def test_tension_goes_and_gamma_from_the_brain_stays():
    band = scipy.signal.butter(2, (30, 60), "band", fs=RATE, output="sos")
    fast = scipy.signal.sosfiltfilt(band, np.random.default_rng(6).standard_normal(len(TIMES)))
    broad = np.diff(slow_noise(6, 1)[0], prepend=0)
    tension = on("T7", 60 * broad) + on("F7", 15 * broad)
    assert left(cleaned(brain() + tension), brain(), tension) < 0.2
    gamma = 30 * np.outer(fields(6, 1, 0.7), fast * (TIMES % 4 > 3))
    assert left(cleaned(brain() + gamma), brain() + gamma, gamma) < 0.05


def test_strength_trades_removal_against_harm():
    faint = movements() / 8
    results = [cleaned(brain() + faint, strength=x) for x in (0.25, 1, 3)]
    errors, taken = ([left(x, y, faint) for x in results] for y in (brain(), brain() + faint))
    assert taken[0] < taken[1] < taken[2] and errors[1] < min(errors[0], errors[2])
    with pytest.raises(ValueError, match=r"strength must be from 0\.1 to 10"):
        cleaned(brain(), strength=0)


def test_dropouts_rails_and_a_flat_channel_are_filled_and_a_marked_one_only_if_asked():
    data, gap, rail = brain().copy(), TIMES % 10 > 9, np.abs(TIMES - 25) < 2
    data[8, gap], data[3, rail], data[14] = np.nan, 3000, 7
    raw = as_raw(data, NAMES)
    raw.info["bads"] = ["C4"]
    with pytest.warns(UserWarning, match="Left out of the fit"):
        found = jaxssm.decompose(raw)
    assert found.bad_channels == ["Pz"] and {("C3",), ("F3",)} < {*found.annotations.ch_names}
    kept, repaired = (found.apply(raw, "artefacts", repair_bads=x) for x in (False, True))
    np.testing.assert_array_equal(kept["C4"][0], raw["C4"][0])
    assert (kept.info["bads"], repaired.info["bads"]) == (["C4"], [])
    for row, span in ((8, gap), (3, rail), (14, TIMES >= 0), (10, TIMES >= 0)):
        assert 0.7 < np.corrcoef(repaired.get_data()[row, span], brain()[row, span])[0, 1] < 0.999


def test_the_reference_stays_zero():
    with pytest.warns(UserWarning, match="Left out of the fit"):
        assert not cleaned(brain() - brain()[9])[9].any()


def test_among_too_few_a_bad_channel_is_marked():
    data = (brain() + on("C3", 80 * slow_noise(3, 1)[0]))[[3, 8, 10, 13]]
    with pytest.warns(UserWarning, match="'C3' could not be repaired"):
        result = jaxssm.clean(as_raw(data, ["F3", "C3", "C4", "P3"]))
    assert result.info["bads"] == ["C3"]


def test_places_that_belong_to_other_channels_are_not_used():
    shuffled = np.random.default_rng(0).permutation(NAMES).tolist()
    with pytest.warns(UserWarning, match="places were not used"):
        result = jaxssm.clean(as_raw(brain(), shuffled))
    assert left(result, brain(), brain()) < 0.01


def test_bipolar_names_give_the_head():
    chains = "Fp1 F7 T7 P7 O1", "Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2", "Fp2 F8 T8 P8 O2", "Fz Cz Pz"
    pairs = [pair for chain in map(str.split, chains) for pair in itertools.pairwise(chain)]
    derive = np.array([[(x == a) - (x == b) for x in NAMES] for a, b in pairs])
    spikes = -120 * np.outer(fields(5, 1, 0.7), bumps(np.arange(3, 48, 3.7), 0.02))
    raw = as_raw(derive @ (brain() + spikes + movements()), [f"{a}-{b}".upper() for a, b in pairs])
    result, truth = jaxssm.clean(raw).get_data() * 1e6, derive @ (brain() + spikes)
    assert left(result, truth, derive @ movements()) < 0.05
    calm = np.abs(movements()).sum(axis=0) < 1e-6
    assert left(result[:, calm], truth[:, calm], (derive @ spikes)[:, calm]) < 0.15


def test_an_electrode_that_fails_later_is_named_and_does_not_spread():
    noise = 1000 * np.random.default_rng(7).standard_normal(len(TIMES)) * (TIMES > 10)
    data, good = (brain() + on("C3", noise)) / 1e6, np.array(NAMES) != "C3"
    with pytest.warns(UserWarning, match="while bad: C3"):
        result = usual().apply(as_raw(data * 1e6, NAMES), "artefacts").get_data() * 1e6
    assert np.std((result - brain())[good]) < 3
    stream = usual().stream(delay=0)
    with pytest.warns(UserWarning, match="Turned noisy.*C3"):
        errors = (stream.push(data) * 1e6 - brain())[:, TIMES > 11]
    assert stream.bad_channels == ["C3"] and errors[good].std() < 1 and errors[8].std() < 8


@pytest.mark.filterwarnings("ignore:Cleaning took")
def test_a_stimulators_pulses_leave_no_wave():
    at = np.arange(300, len(TIMES) - 300, 257)
    data = brain().copy()
    data[:, at] += np.random.default_rng(8).uniform(2500, 7500, (19, 1))
    evoked = (cleaned(data) - brain())[:, at[:, None] + np.arange(-40, 40)].mean(axis=1)
    assert np.abs(np.delete(evoked, [40, 41], axis=1)).max() < 1 and np.abs(evoked).max() < 5


@pytest.mark.slow
@pytest.mark.parametrize(("supply", "line"), [(60, 160), (50, 180)])
def test_hum_goes_and_a_stimulators_line_stays(supply, line):
    rng, times = np.random.default_rng(9), np.arange(500 * 20) / 500
    hum, other = (
        rng.uniform(15, 45, (8, 1)) * np.sin(2 * np.pi * f * times) for f in (supply, line)
    )
    truth = scipy.signal.lfilter([1], [1, -0.97], rng.standard_normal(hum.shape)) + 3 * other
    assert left(jaxssm.clean(truth + hum, 500, "mains"), truth, hum) < 0.002


def test_baselines_are_corrected_again_and_an_eog_typed_as_eeg_is_unchanged():
    lids = blinks(0)[0][0]
    data = np.vstack([brain() + np.outer(np.exp(4 * (PLACES[:, 1] - 1)), lids), lids + brain()[0]])
    raw = as_raw(data, [*NAMES, "EOG left"])
    epochs = mne.Epochs(raw, mne.make_fixed_length_events(raw, duration=2), None, -0.3, 1.5)
    result = jaxssm.clean(epochs.load_data())
    assert np.abs(result.get_data()[..., epochs.times <= 0].mean(axis=2)).max() < 1e-12
    assert result.get_data("Fp1").std() < epochs.get_data("Fp1").std() / 2
    np.testing.assert_array_equal(result.get_data("EOG left"), epochs.get_data("EOG left"))


def test_periodic_sources_that_are_removed_get_a_warning():
    added = 200 * np.outer(np.exp(4 * (PLACES[:, 1] - 1)), bumps(np.arange(1, 49, 1.1), 0.07))
    with pytest.warns(UserWarning, match=r"repeats every 1\.1 s"):
        cleaned(brain() + added)


@pytest.mark.slow
def test_with_a_reference_at_the_nose_blinks_go_and_a_p300_stays():
    rows, rng = [4, 9, 14], np.random.default_rng(10)
    lids = -90 * np.outer(
        [0.8, 0.95, 1], bumps(np.arange(2, 49, 2.5) + rng.uniform(-1, 1, 19), 0.07)
    )
    p300 = 25 * np.outer([0.5, 0.8, 1], bumps(np.arange(1, 49, 1.7), 0.12))
    raw = as_raw(brain()[rows] + lids + p300, ["Fz", "Cz", "Pz"])
    result = jaxssm.clean(raw).get_data() * 1e6 - brain()[rows]
    assert left(result, p300, lids) < 0.1
    calm = np.convolve(lids[2] < -1, np.ones(RATE // 2), "same") == 0
    assert left(result[:, calm], p300[:, calm], p300[:, calm]) < 0.15


@pytest.mark.slow
def test_an_irregular_pulse_is_removed_by_its_ecg_offline_and_live():
    beats = np.cumsum(np.random.default_rng(11).uniform(0.45, 1.3, 55))
    wave = (
        bumps(beats, 0.017) - 0.3 * bumps(beats + 0.035, 0.017) + 0.25 * bumps(beats + 0.25, 0.05)
    )
    added = 60 * np.outer(PLACES @ [1, 0.3, -0.3], wave)
    raw = as_raw(np.vstack([brain() + added, 1000 * wave + 9000]), [*NAMES, "ECG"])
    found = jaxssm.decompose(raw)
    assert left(found.apply(raw, "heart"), brain(), added) < 0.06
    late = found.stream("heart", 0.25).push(raw.get_data())[:, RATE // 4 :] * 1e6
    assert left(late, brain()[:, : -RATE // 4], added) < 0.08


@pytest.mark.slow
def test_repairs_work_under_vmap_in_float32_and_have_the_right_gradient():
    added = np.array([movements(), on("C3", 60 * slow_noise(3, 1)[0]) + movements() / 2])
    y = (brain() + added).mT
    models = [separation.fit(separation.initialize(x, RATE, PLACES), x).params for x in y]
    models = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    assert np.argwhere(models.bad_channels).tolist() == [[1, 8]]
    single = jax.jit(jax.vmap(separation.clean))(models, y.astype(np.float32))
    assert single.dtype == np.float32
    assert (
        max(left(np.array(x).T, brain(), more) for x, more in zip(single, added, strict=True))
        < 0.05
    )

    model, along = (
        jax.tree.map(lambda x: x[1], models),
        np.random.default_rng(0).normal(size=y[1].shape),
    )

    @jax.jit
    @jax.value_and_grad
    def loss(shifts):
        settings = separation.Settings(strength=1 + shifts[0], passing_noise=4 + shifts[1])
        tuned = dataclasses.replace(model, settings=settings)
        return np.mean((separation.clean(tuned, y[1] + shifts[2] * along) - brain().T) ** 2)

    differences = [(loss(step)[0] - loss(-step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert np.abs(differences).min() > 1e-4
    np.testing.assert_allclose(loss(np.zeros(3))[1], differences, rtol=1e-3)
