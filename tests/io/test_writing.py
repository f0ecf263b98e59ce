"""What is written opens in MNE as it was."""

import datetime

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxssm import io
from tests.io.common import eeg, marks_of

CUES = [(7, "left, then right"), (29, "BAD_unrepaired"), (1001, "Müller")]


def recording(sfreq=250, samples=1503, names=("Cz", "a name of 16 ch.")):
    info = mne.create_info([*names, "STI 014"], sfreq, ["eeg", "eeg", "stim"])
    rows = [*(eeg(samples, 2).T * 1e-6 + [[0.1], [-0.1]]), np.resize([0, 1, 0, 255], samples)]
    raw = mne.io.RawArray(rows, info, first_samp=40, verbose="error").set_meas_date(10**9)
    onsets, texts = zip(*CUES, strict=True)
    return raw.set_annotations(mne.Annotations(np.divide(onsets, sfreq), 0, texts))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("sfreq", "samples"), [(250, 1503), (125.28, 2000), (256, 15373), (600.615, 9001)]
)
@pytest.mark.parametrize("name", ["a_raw.fif", "a.edf", "a.bdf", "a.vhdr", "a.set"])
def test_length_rate_names_events_and_values(tmp_path, name, sfreq, samples):
    raw = recording(sfreq, samples)
    io.write_recording(raw, tmp_path / name)
    again = mne.io.read_raw(tmp_path / name, verbose="error")
    assert (again.ch_names, again.n_times) == (raw.ch_names, samples)
    assert_allclose(again.info["sfreq"], sfreq, rtol=1e-6)
    assert [(at, text.split("/")[-1]) for at, text in marks_of(again)] == CUES
    assert again.annotations.description[1].startswith("BAD")
    assert_allclose(again.get_data()[:2], raw.get_data()[:2], atol=1e-8, rtol=0)
    assert_allclose(again.get_data()[2], raw.get_data()[2], atol=1e-4)


@pytest.mark.parametrize("name", ["a_raw.fif", "a.vhdr", "a.set", "a.csv"])
def test_long_names(tmp_path, name):
    raw = recording(names=["over sixteen letters, and ä", "</script>"]).set_annotations(None)
    io.write_recording(raw, tmp_path / name)
    assert io.read_recording(tmp_path / name).ch_names == raw.ch_names
    with pytest.raises(ValueError, match="allows 16 ASCII"):
        io.check_format(raw, "a.edf")


def test_edf_holds_an_early_date_and_any_subject(tmp_path):
    start = datetime.datetime(1979, 3, 4, 5, 6, 7, tzinfo=datetime.UTC)
    raw = recording().set_meas_date(start)
    raw.info["subject_info"] = {"his_id": "no 1", "first_name": "Jörg", "last_name": "van Dijk"}
    io.write_recording(raw, tmp_path / "a.edf")
    assert mne.io.read_raw(tmp_path / "a.edf").info["meas_date"] == start
    again = edfio.read_edf(tmp_path / "a.edf")
    assert (again.patient.name, again.patient.code) == ("Jorg_van_Dijk", "no_1")
    assert [mark.text for mark in again.annotations] == [text for _, text in CUES]


def test_edf_marks_the_gaps_that_it_fills_and_warns_of_too_few_bits(tmp_path):
    raw = recording()
    raw[0, 100:110] = np.nan
    with pytest.warns(UserWarning, match="10 samples were filled in"):
        io.write_recording(raw, tmp_path / "a.edf")
    again = mne.io.read_raw(tmp_path / "a.edf").get_data([0], reject_by_annotation="NaN")
    assert np.flatnonzero(np.isnan(again)).tolist() == list(range(100, 110))
    raw[0, 100:110] = 9
    with pytest.warns(UserWarning, match="too coarse for the range of 'Cz'"):
        io.write_recording(raw, tmp_path / "b.edf")


def test_no_part_of_a_brainvision_recording_is_replaced_unasked(tmp_path):
    (tmp_path / "a.eeg").write_text("mine")
    with pytest.raises(FileExistsError, match=r"a\.eeg"):
        io.write_recording(recording(), tmp_path / "a.vhdr")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
