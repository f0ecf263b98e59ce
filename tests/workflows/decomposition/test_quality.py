"""The figures of quality, the verdict, and a person's choices."""

import dataclasses
import functools
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxssm
from jaxssm.workflows.decomposition import overruled, quality_of, read_choices
from jaxssm.workflows.decomposition._model import FIRST_ELECTRODE, PASSING, UNREPAIRED
from jaxssm.workflows.decomposition.prepare import _sections
from tests.separation.common import NAMES, RATE, TIMES, as_raw, blinks, brain

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.filterwarnings("ignore:Estim")]

BLINKS, CENTERS = blinks(0)
HUM = 20 * np.outer(np.linspace(1, 2, 8), np.sin(2 * np.pi * 50 * TIMES))
RAW = as_raw(brain(0) + BLINKS + HUM)


@functools.cache
def usual():
    return jaxssm.decompose(RAW)


@functools.cache
def troubled():
    """C3 is bad throughout, and the head moves for a second in every six."""
    rng, samples = np.random.default_rng(1), brain(0) + BLINKS
    samples[NAMES.index("C3")] += 8 * brain(1)[0]
    for start in range(3, 48, 6):
        moving = np.sin(np.pi * np.clip(TIMES - start, 0, 1))
        samples += 8 * np.outer(rng.standard_normal(8), brain(start)[0] * moving)
    raw = as_raw(samples)
    return raw, jaxssm.decompose(raw)


def power(microvolts, low, high):
    hertz = np.fft.rfftfreq(len(TIMES), 1 / RATE)
    return np.sum(np.abs(np.fft.rfft(microvolts))[:, (hertz >= low) & (hertz < high)] ** 2, axis=1)


def assert_alike(quality, other, atol):
    assert quality.keys() == other.keys()
    for name, value in quality.items():
        assert value == (pytest.approx(other[name], abs=atol) if "_" in name else other[name]), name


def test_blinks_and_hum_are_measured_and_leave_a_recording_good():
    quality, whole = usual().quality, RAW.get_data() * 1e6
    assert (quality["verdict"], quality["reason"], quality["bad_channels"]) == ("good", "", [])
    assert quality["blinks_per_minute"] == pytest.approx(len(CENTERS) * 60 / 50)
    for name, added, band in (
        ("eye", BLINKS, (1, 64)),
        ("mains", HUM, (1, 64)),
        ("delta", BLINKS, (1, 4)),
    ):
        share = np.mean(power(added, *band) / power(whole, *band))
        assert quality[f"removed_{name}"] == pytest.approx(share, abs=0.04) and share > 0.1
    assert quality["removed_electrode"] < 0.01 and quality["repaired"] < 0.01
    assert json.loads(json.dumps(quality)) == quality


def test_troubles_are_named():
    raw, found = troubled()
    quality = found.quality
    assert quality["verdict"] == "check" and quality["bad_channels"] == ["C3"]
    assert "12% of the channels are bad" in quality["reason"] and "repair" in quality["reason"]
    assert 8 / 50 / 2 < quality["repaired"] < 8 / 50 * 2
    assert quality["removed_electrode"] > 0.08 and quality["removed_transient"] > 0.1
    assert_alike(quality_of(found, raw, found.apply(raw, "artefacts"), "artefacts"), quality, 0.01)
    left = quality_of(found, raw, found.apply(raw, "eye"), "eye")
    assert left["repaired"] == 0 and left["unrepaired"] >= quality["repaired"]


@pytest.mark.parametrize(
    ("index", "seconds", "verdict", "text"),
    [
        (UNREPAIRED, 2, "good", ""),
        (UNREPAIRED, 4, "check", "8% of the time is not repaired"),
        (UNREPAIRED, 15, "poor", "30% of the time is not repaired"),
        (PASSING, 4, "good", ""),
        (PASSING, 10, "check", "20% of the time needed repair"),
        (PASSING, 25, "poor", "50% of the time needed repair"),
        (FIRST_ELECTRODE, 20, "good", ""),
        (FIRST_ELECTRODE, 30, "check", "12% of the channels are bad"),
    ],
)
def test_the_verdict_follows_the_time_in_trouble(index, seconds, verdict, text):
    found = dataclasses.replace(usual(), _spans=np.array([[index, 0, seconds * RATE]]))
    assert (found.quality["verdict"], found.quality["reason"]) == (verdict, text)
    excused = dataclasses.replace(found, _marked=np.array([[0.0, seconds]]))
    assert excused.quality["verdict"] == "good"


def test_noise_and_a_loss_of_alpha_need_a_check():
    noise = as_raw(10 * np.random.default_rng(0).standard_normal((8, len(TIMES))))
    assert "as flat as noise" in quality_of(usual(), RAW, noise, "artefacts")["reason"]
    halved = as_raw(brain(0) / 2)
    assert "usual alpha" in quality_of(usual(), RAW, halved, "artefacts")["reason"]
    with pytest.raises(ValueError, match="cleaned copy"):
        quality_of(usual(), RAW, RAW, "artefacts")


def test_another_recording_is_judged_on_its_own_samples(monkeypatch):
    other = as_raw(brain(1) + BLINKS * (TIMES < 24.5) + HUM)
    cleaned = usual().apply(other, "artefacts")
    whole = quality_of(usual(), other, cleaned, "artefacts")
    assert_allclose(whole.events.blinks, CENTERS[CENTERS < 24.5], atol=0.04)
    for name, seconds in {
        "LONG_SECONDS": 40,
        "_SECTION_SECONDS": 25,
        "_MARGIN_SECONDS": 24,
    }.items():
        monkeypatch.setattr(_sections, name, seconds)
    assert_alike(quality_of(usual(), other, cleaned, "artefacts"), whole, 0.03)


def test_quality_and_choices_are_saved(tmp_path):
    chosen = overruled(usual(), {"kinds": {"0": "muscle"}, "bad_channels": ["O1"]})
    for n, found in enumerate((usual(), chosen)):
        found.save(tmp_path / f"{n}.safetensors")
        loaded = jaxssm.load(tmp_path / f"{n}.safetensors")
        assert loaded.quality == found.quality and loaded.kinds == found.kinds
    assert loaded.quality["bad_channels"] == ["O1"] and loaded.quality["removed_eye"] is None
    assert overruled(loaded, {}).quality == usual().quality


def test_sources_are_kept_removed_and_relabelled():
    found = usual()
    eye, hum, alpha = map(found.kinds.index, ("eye", "mains", "rhythm"))
    for choices, gone in [
        ({"keep": [eye]}, [hum]),
        ({"kinds": {str(eye): "rhythm"}}, [hum]),
        ({"kinds": {str(alpha): "mains"}}, [eye, hum, alpha]),
        ({"kinds": {str(alpha): "eye"}, "keep": [hum]}, [eye, alpha]),
        ({"remove": [alpha]}, [eye, hum, alpha]),
    ]:
        chosen = overruled(found, choices)
        expected = found.apply(RAW, [*gone, "transient", "electrode"])
        assert_array_equal(chosen.apply(RAW, "artefacts").get_data(), expected.get_data())
        assert_array_equal(chosen.activity, found.activity)
    assert_array_equal(chosen.apply(RAW, eye).get_data(), found.apply(RAW, eye).get_data())


def test_a_marked_channel_is_estimated_from_the_others():
    row, chosen = NAMES.index("F3"), overruled(usual(), {"bad_channels": ["F3"]})
    plain, marked = (each.apply(RAW, "artefacts").get_data() for each in (usual(), chosen))
    assert_array_equal(np.delete(plain, row, 0), np.delete(marked, row, 0))
    others = np.c_[np.delete(marked, row, 0).T, np.ones(len(TIMES))]
    for samples, least, most in (marked, 0, 1e-6), (plain, 0.1, 1):
        rest = samples[row] - others @ np.linalg.lstsq(others, samples[row])[0]
        assert least <= rest.std() / samples[row].std() < most
    assert np.corrcoef(marked[row], plain[row])[0, 1] > 0.6


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"model": "0123"}, "another fit"),
        ({"keep": [99]}, "source '99'"),
        ({"remove": [-1]}, "source '-1'"),
        ({"kinds": {"0": "blink"}}, "kind 'blink'"),
        ({"bad_channels": ["Q9"]}, "channel 'Q9'"),
        ({"keep": 3}, "must look like"),
        ({"kept": [3]}, "must look like"),
    ],
)
def test_wrong_choices_are_refused(choices, message):
    with pytest.raises(ValueError, match=f"{message}.*download them again"):
        overruled(usual(), choices)


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"recordings": {"a": []}}', "\udcff"])
def test_a_wrong_file_is_named(text, tmp_path):
    (tmp_path / "c.json").write_text(text, errors="surrogateescape")
    with pytest.raises(ValueError, match=r"c\.json.*download them again"):
        read_choices(tmp_path / "c.json")
