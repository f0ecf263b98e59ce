"""Real recordings."""

import numpy as np
import pytest

import jaxssm
from jaxssm.io import read_recording
from tests.workflows.decomposition.common import decibels


@pytest.mark.slow
def test_the_letters_sources_remove_hum_and_leave_its_neighbours(data):
    raw = read_recording(data / "eeg/openbci-raw.txt").crop(20, 30, include_tmax=False)
    sources = [[0.5]] * 4 + [[10, 11]] * 4 + [[20, 21]] * 4 + [[60]] * 4
    found = jaxssm.decompose(raw, sources=sources, channels=[4, 5, 6, 7])
    assert len(found.pruned) >= 3
    both = found.apply(raw, "mains").get_data()[4:], raw.get_data()[4:]
    assert decibels(*both, 59.5, 60.5) < -35
    assert abs(decibels(*both, 8, 13)) < 0.2 and abs(decibels(*both, 52, 58)) < 0.2


@pytest.mark.slow
def test_closed_eyes_give_alpha_over_the_back_of_the_head(data):
    found = jaxssm.decompose(data / "eeg/S001R02.edf", start=30, channels=[*range(0, 64, 3)])
    alpha = found.table.query("kind == 'rhythm' and 9.5 < frequency < 11")
    assert alpha.sort_values("rms")["channel"].iloc[-1].startswith(("O", "Po"))
    assert not found.used[-100:].any() and np.isfinite(found.sources).all()


@pytest.mark.slow
def test_channels_that_are_not_on_the_scalp_do_not_cost_the_alpha_peak(data):
    raw = read_recording(data / "eeg/multiple_annotation_chans.bdf").crop(10, 70)
    found = jaxssm.decompose(raw, channels=[n for n in raw.ch_names[:16] if n != "Trigger"])
    assert len(found.background) == len(found.model.mixing) and found._separator is None
    assert not found.table.query("kind == 'rhythm' and 8 < frequency < 13").empty


@pytest.mark.slow
def test_blinks_go_and_clenches_are_named_on_unnamed_channels(data):
    raw = read_recording(data / "eeg/openbci-raw.txt").crop(0, 30)
    found = jaxssm.decompose(raw)
    clenching = found.activity[np.array(found.kinds) == "muscle"].any(axis=0)
    assert clenching[[9 * 250, 12 * 250]].all() and not clenching[20 * 250 : 24 * 250].all()
    both = found.apply(raw, "artefacts").get_data(), raw.get_data()
    assert decibels(*(x[:2, 3750:4250] for x in both), 2, 8) < -12
    assert abs(decibels(*(x[6:, 5000:] for x in both), 8, 13)) < 0.5


@pytest.mark.slow
def test_a_dense_cap_with_loud_sources_is_cleaned_in_float32(data):
    raw = read_recording(data / "motor-imagery/S006R08.edf")
    before, after = (x.get_data("Fpz.") for x in (raw, jaxssm.clean(raw)))
    assert np.isfinite(after).all() and decibels(after, before, 1, 4, 160) < -3
