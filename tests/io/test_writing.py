"""What is written opens in MNE as it was."""

import csv
import datetime
import warnings
from pathlib import Path

import edfio
import mne
import numpy as np
import pandas as pd
import pybv
import pyedflib
import pytest
import scipy.io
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


@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*cannot hold the date. A")
@pytest.mark.parametrize(
    ("sfreq", "samples"), [(250, 1503), (125.28, 2000), (256, 15373), (600.615, 9001)]
)
@pytest.mark.parametrize("name", ["a_raw.fif", "a.edf", "a.bdf", "a.vhdr", "a.set"])
def test_length_rate_names_events_and_values(tmp_path, name, sfreq, samples):
    # EDF must pad these two prime lengths, to keep both its rate and the limit on a record's size.
    samples -= name in ("a.edf", "a.bdf") and samples > 9000
    raw = recording(sfreq, samples)
    io.write_recording(raw, tmp_path / name)
    again = mne.io.read_raw(tmp_path / name, verbose="error")
    assert (again.ch_names, again.n_times) == (raw.ch_names, samples)
    assert_allclose(again.info["sfreq"], sfreq, rtol=1e-6)
    assert [(at, text.split("/")[-1]) for at, text in marks_of(again)] == CUES
    assert again.annotations.description[1].startswith("BAD")
    assert_allclose(io.read_recording(tmp_path / name).get_data()[2], raw.get_data()[2], atol=0)
    assert_allclose(again.get_data()[:2], raw.get_data()[:2], atol=1e-8, rtol=0)
    scale = 1e6 if name == "a.set" else 1  # MNE takes all of EEGLAB's signals for microvolts.
    assert_allclose(scale * again.get_data()[2], raw.get_data()[2], atol=1e-4)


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


def test_fif_keeps_what_lies_in_a_gap_of_whole_seconds(tmp_path):
    raw = recording().set_annotations(mne.Annotations(1, 2, "BAD_ACQ_SKIP"))
    raw[0, 250:750] = np.nan
    io.write_recording(raw, tmp_path / "a_raw.fif")
    again = mne.io.read_raw(tmp_path / "a_raw.fif")
    assert_allclose(again.get_data(), raw.get_data())
    assert marks_of(again) == marks_of(raw)


def test_no_part_of_a_brainvision_recording_is_replaced_unasked(tmp_path):
    (tmp_path / "a.eeg").write_text("mine")
    with pytest.raises(FileExistsError, match=r"a\.eeg"):
        io.write_recording(recording(), tmp_path / "a.vhdr")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(("sfreq", "samples"), [(250, 150_001), (256, 153_607), (500, 300_007)])
def test_a_long_edf_has_the_same_rate_in_small_records_with_little_waste(tmp_path, sfreq, samples):
    raw = mne.io.RawArray(eeg(samples, 32).T * 1e-6, mne.create_info(32, sfreq, "eeg"))
    raw.annotations.append(1, 0, "a long remark " * 40)
    with pytest.warns(UserWarning, match=r"so \d\d?\d? samples were filled in"):
        io.write_recording(raw, tmp_path / "a.edf")
    size = (tmp_path / "a.edf").stat().st_size
    with pyedflib.EdfReader(str(tmp_path / "a.edf")) as file:
        assert file.getSampleFrequency(0) == pytest.approx(sfreq, rel=1e-12)
        assert size / file.datarecords_in_file <= 61_440 and size < 1.1 * 2 * 32 * samples


def test_a_date_that_strict_readers_refuse_is_still_in_the_edf(tmp_path):
    start = datetime.datetime(1925, 3, 4, 5, 6, 7, tzinfo=datetime.UTC)
    raw = recording().set_meas_date(start)
    for name in ("a.edf", "b.edf"):
        with pytest.warns(UserWarning, match="1925-03-04 is kept as a remark"):
            io.write_recording(raw, tmp_path / name)
        raw = io.read_recording(tmp_path / name)
        assert raw.info["meas_date"] == start + datetime.timedelta(0, 40 / 250)


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_an_early_date_needs_no_remark_without_annotations(tmp_path, name):
    raw = mne.io.RawArray(eeg(500, 2).T * 1e-6, mne.create_info(2, 250, "eeg"), verbose="error")
    raw.set_meas_date(start := datetime.datetime(1925, 3, 4, 5, 6, 7, tzinfo=datetime.UTC))
    with warnings.catch_warnings(action="error"):
        io.write_recording(raw, path := tmp_path / name)
    for read in (mne.io.read_raw, io.read_recording):
        assert read(path).info["meas_date"] == start
    with pyedflib.EdfReader(str(path)) as file:
        assert_allclose(file.readSignal(1), raw.get_data()[1] * 1e6, atol=0.01)


def test_brainvision_keeps_its_own_units_references_markers_and_remarks(tmp_path):
    data = eeg(500, 4).T * [[1e-6], [1e-3], [1], [0]] + [[0], [0], [36.6], [5e-6]]
    about = {"ch_names": ["Cz", "Resp", "Skin", "Trigger"], "unit": ["µV", "mV", "°C", "µV"]}
    about |= {"fname_base": "a", "folder_out": tmp_path, "ref_ch_names": "A1"}
    with warnings.catch_warnings(action="ignore"):
        pybv.write_brainvision(data=data, sfreq=250, **about)
    with (tmp_path / "a.vmrk").open("a") as file:
        file.write("Mk1=New Segment,,1,1,0\nMk2=Scanner,On,9,1,0\nMk3=New Segment,,99,1,0\n")
        file.write("Mk4=Stimulus,S1000,200,1,0\nMk5=Stimulus,S  1,300,1,0\n")
    with (tmp_path / "a.vhdr").open("a") as file:
        file.write("Impedances were fine.\n")
    with warnings.catch_warnings(action="error"):
        io.write_recording(raw := io.read_recording(tmp_path / "a.vhdr"), tmp_path / "b.vhdr")
    old, new = (mne.io.read_raw(tmp_path / name) for name in ("a.vhdr", "b.vhdr"))
    assert_allclose(new.get_data(), old.get_data(), rtol=1e-6)
    assert marks_of(new) == marks_of(old) and len(new.annotations) == 4
    header = (tmp_path / "b.vhdr").read_text("utf-8")
    assert "Resp,A1,1,mV" in header and "Skin,A1,1,°C" in header and "were fine" in header
    io.write_recording(raw, tmp_path / "b_raw.fif")
    assert (mne.io.read_raw(tmp_path / "b_raw.fif").get_data("Trigger") == 5).all()


def test_eeglab_keeps_its_own_numbers_and_names_the_fields_that_are_lost(tmp_path):
    places = [("Cz", "EEG"), ("Temp", ""), ("Trigger", "")]
    content = {"data": np.float32([eeg(500)[:, 0], [36.6] * 500, [5] * 500]), "srate": 250.0}
    content |= {"chanlocs": np.rec.fromrecords(places, names="labels,type"), "icaweights": [1.0]}
    content |= {"event": np.rec.fromrecords([("go", 9.0, 0.4)] * 2, names="type,latency,rt")}
    scipy.io.savemat(tmp_path / "a.set", {"EEG": content | {"nbchan": 3, "pnts": 500, "trials": 1}})
    raw = io.read_recording(tmp_path / "a.set")
    for name in ("b.set", "b_raw.fif"):
        with pytest.warns(UserWarning, match=r"fields 'event\.rt', 'icaweights'"):
            io.write_recording(raw, tmp_path / name)
    assert_allclose(scipy.io.loadmat(tmp_path / "b.set")["data"], content["data"], rtol=1e-7)
    again = mne.io.read_raw(tmp_path / "b_raw.fif")
    assert (again.get_data("Trigger") == 5).all() and again.get_data("Temp") == pytest.approx(36.6)


def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers(tmp_path):
    texts = ["=1+1", "+A1", "-A1", "@A1", "a\r=1+1", "a;=1+1", Path("=1+1"), "-1.5", "a-b"]
    io.write_table(pd.DataFrame({"=A1": texts, "n": -1}), tmp_path / "a.csv")
    for delimiter in ",;":
        with (tmp_path / "a.csv").open(newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert {x.split(",")[0] for x in cells if x.startswith(tuple("=+-@"))} <= {"-1", "-1.5"}
    assert "\n-1.5,-1\na-b,-1\n" in (tmp_path / "a.csv").read_text()
    io.write_table(pd.DataFrame({"text": texts[:4] + texts[5:6], "n": 1}), tmp_path / "b.csv")
    assert list(io.read_table(tmp_path / "b.csv")["text"]) == texts[:4] + texts[5:6]
