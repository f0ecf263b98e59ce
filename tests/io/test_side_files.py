"""BIDS side files on the way in and out, with no cleaning in between."""

import json
import warnings

import edfio
import mne
import mne_bids
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxssm import io
from jaxssm.workflows.cohort import find_recordings
from tests.io.common import eeg, marks_of, pause_at

STEM = "sub-1/eeg/sub-1_task-a"
EVENTS = [
    "onset\tduration\ttrial_type\tvalue\tresponse_time",
    "1.000\t0\ttarget\t1\t0.40",
    "2.0\tn/a\tstandard\t2\tn/a",
    "n/a\tn/a\tmissed\t3\tn/a",
    '5\t0\tn/a\t4\t"=a" b',
    "17\t0.5\ttarget\t1\t-1",
]
CUES = [(100, "target"), (200, "standard"), (500, "4"), (1700, "target")]


def study(root, files):
    (root / STEM).parent.mkdir(parents=True)
    for name, content in ({"dataset_description.json": {"Name": "a"}} | files).items():
        text = json.dumps(content) if isinstance(content, dict) else "\n".join(content) + "\n"
        (root / name).write_text(text)


def recording(first=0):
    info = mne.create_info(["Cz", "Pz", "X1"], 100, "eeg")
    return mne.io.RawArray(eeg(2000, 3).T * 1e-6, info, first_samp=first, verbose="error")


def derive(source, raw=None):
    out = io.bids_root(source) / "derivatives/jaxssm"
    io.describe_derivative(out)
    target = io.derivative_path(source, out)
    io.write_derivative(raw or io.read_recording(source), target, True)
    place = mne_bids.get_bids_path_from_fname(target)
    side = lambda ending: (out / f"{STEM}_desc-clean_{ending}").read_text()  # noqa: E731
    return mne_bids.read_raw_bids(place, return_event_dict=True, verbose="error"), side


def test_a_derivative_has_the_rows_codes_columns_and_facts_of_its_source(tmp_path):
    channels = ["name\ttype\tunits\tstatus\tstatus_description\timpedance"]
    channels += ["Cz\tEEG\tuV\tgood\tn/a\t5.0", "Pz\tEEG\tuV\tbad\tloose\t90"]
    channels += ["X1\tVEOG\tuV\tgood\tn/a\tn/a"]
    above = {"EEGReference": "A1", "EEGGround": "AFz", "Manufacturer": "BioSemi", "TaskName": "A"}
    own = {"SoftwareFilters": {"notch": {"Hz": 50}}, "EEGReference": "A2", "PowerLineFrequency": 50}
    levels = {"value": {"Levels": {"1": "rare"}}}
    files = {"task-a_eeg.json": above, "task-a_events.json": levels, "task-b_eeg.json": {"No": 1}}
    files |= {
        f"{STEM}_eeg.json": own,
        f"{STEM}_events.tsv": EVENTS,
        f"{STEM}_channels.tsv": channels,
    }
    files["participants.tsv"] = ["participant_id\tsex", "sub-1\tF"]
    files["sub-1/sub-1_scans.tsv"] = ["filename\tby", "eeg/sub-1_task-a_eeg.vhdr\tme"]
    files["sub-1/eeg/sub-1_space-CapTrak_electrodes.tsv"] = ["name\tx\ty\tz", "Cz\t0\t0\t0.1"]
    study(tmp_path, files)
    raw = recording().set_annotations(
        mne.Annotations([1, 2], 0, ["Stimulus/S  1", "Stimulus/S  2"])
    )
    io.write_recording(raw, source := tmp_path / f"{STEM}_eeg.vhdr")
    raw = io.read_recording(source)
    assert marks_of(raw) == CUES
    assert derive(source)[1]("events.tsv").splitlines() == EVENTS
    raw.annotations.append(3, 0.25, "BAD_unrepaired")
    with warnings.catch_warnings(action="error"):
        (clean, codes), side = derive(source, raw)
    added = "3\t0.25\tBAD_unrepaired\tn/a\tn/a"
    assert side("events.tsv").splitlines() == [*EVENTS[:4], added, *EVENTS[4:]]
    assert codes == {"target": 1, "standard": 2} and (300, "BAD_unrepaired") in marks_of(clean)
    assert (
        side("channels.tsv").splitlines() == channels and json.loads(side("events.json")) == levels
    )
    assert json.loads(side("eeg.json")) == above | own | {"SamplingFrequency": 100}
    assert "Stimulus,S  2,201" in side("eeg.vmrk") and clean.info["subject_info"]["sex"] == 2
    out = tmp_path / "derivatives/jaxssm/sub-1"
    assert (
        (out / "sub-1_scans.tsv")
        .read_text()
        .endswith("by\neeg/sub-1_task-a_desc-clean_eeg.vhdr\tme\n")
    )
    assert (out / "eeg/sub-1_space-CapTrak_electrodes.tsv").exists()
    assert "Cz\tMISC" in derive(source, io.read_recording(source, types={"Cz": "misc"}))[1](
        "channels.tsv"
    )


def test_events_that_have_only_a_value_survive_a_new_row(tmp_path):
    study(tmp_path, {f"{STEM}_events.tsv": ["onset\tduration\tvalue", "1\t0\t7", "4\t0\t3"]})
    raw = recording().set_annotations(mne.Annotations(2, 1, "BAD_move"))
    io.write_recording(raw, source := tmp_path / f"{STEM}_eeg.edf")
    (clean, codes), _ = derive(source)
    assert marks_of(clean) == [(100, "7"), (200, "BAD_move"), (400, "3")]
    assert codes == {"7": 7, "3": 3}


@pytest.mark.parametrize("date", [None, 10**9])
def test_events_count_from_the_first_sample_and_the_files_own_breaks_stay(tmp_path, date):
    study(tmp_path, {f"{STEM}_events.tsv": EVENTS})
    raw = recording(first=500).set_meas_date(date)
    raw.annotations.append([6, 15, 15], [0] * 3, ["target", "BAD boundary", "EDGE boundary"])
    raw.save(source := tmp_path / f"{STEM}_eeg.fif")
    assert marks_of(io.read_recording(source)) == sorted(CUES + pause_at(1000))
    (clean, _), _ = derive(source)
    assert marks_of(clean) == sorted([*CUES[:2], CUES[3], *pause_at(1000)])


def test_events_after_a_pause_keep_their_samples(tmp_path):
    study(tmp_path, {f"{STEM}_events.tsv": ["onset\tduration\ttrial_type", "1\t0\ta", "8.5\t0\tb"]})
    content = edfio.Edf(
        [edfio.EdfSignal(eeg(600)[:, 0], 100, label="Cz")], annotations=[]
    ).to_bytes()
    for n in (5, 4, 3):
        content = content.replace(b"+%d\x14\x14" % n, b"+%d\x14\x14" % (n + 4))
    (source := tmp_path / f"{STEM}_eeg.edf").write_bytes(content.replace(b"EDF+C", b"EDF+D"))
    with pytest.warns(UserWarning, match="lengths of the pauses"):
        (clean, _), _ = derive(source)
    for raw in (io.read_recording(source), clean, io.read_recording(clean.filenames[0])):
        marks = [mark for mark in marks_of(raw) if mark[1] != "New Segment/"]
        assert marks == [(100, "a"), *pause_at(300), (450, "b")]


def test_positions_that_only_the_recording_holds_get_side_files(tmp_path):
    study(tmp_path, {f"{STEM}_events.tsv": EVENTS[:1]})
    raw = recording().set_montage("easycap-M1", on_missing="ignore", verbose="error")
    io.write_recording(raw, source := tmp_path / f"{STEM}_eeg.set")
    with warnings.catch_warnings(action="error"):
        (clean, _), _ = derive(source)
    places = ([channel["loc"][:3] for channel in x.info["chs"][:2]] for x in (clean, raw))
    assert_allclose(*places, atol=1e-6)


def test_meg_is_derived_as_fif(tmp_path):
    info = mne.create_info(["MEG 0111", "STI 014"], 100, ["mag", "stim"])
    raw = mne.io.RawArray(eeg(500, 2).T * [[1e-14], [0]], info, first_samp=70)
    raw.set_annotations(mne.Annotations(1, 0, "cue")).save(tmp_path / "a_raw.fif")
    place = mne_bids.BIDSPath("1", "x", "a", datatype="meg", root=tmp_path / "study")
    place = mne_bids.write_raw_bids(mne.io.read_raw(tmp_path / "a_raw.fif"), place)
    io.describe_derivative(out := tmp_path / "out")
    io.write_derivative(io.read_recording(place.fpath), io.derivative_path(place.fpath, out), False)
    clean = mne_bids.read_raw_bids(place.update(root=out, description="clean"))
    assert marks_of(clean) == [(100, "cue")]
    assert_allclose(clean.get_data(), raw.get_data(), rtol=1e-6)


def test_a_recording_is_taken_or_named(tmp_path):
    taken = [f"{STEM}_acq-calibration_eeg.edf", f"{STEM}_split-02_eeg.edf"]
    study(tmp_path, {name: ["x"] for name in [*taken, f"{STEM}_EEG.edf"]})
    with pytest.warns(UserWarning, match=r"task-a_EEG\.edf is left out"):
        assert find_recordings([tmp_path], tmp_path / "out") == [tmp_path / x for x in taken]


def test_copies_and_files_of_an_undated_recordings_marks_count_from_its_first_sample(tmp_path):
    raw = recording(first=500).set_annotations(mne.Annotations([1, 2.1, 17], 1, ["a", "b", "a"]))
    raw.save(tmp_path / "a_raw.fif")
    raw.annotations.save(tmp_path / "a-annot.fif")
    files = (io.read_annotations(tmp_path / name) for name in ("a_raw.fif", "a-annot.fif"))
    others = (mne.Annotations([1, 2.1, 17], 1, ["a", "b", "a"], date) for date in (None, 10**9))
    for marks in (raw.annotations.copy(), *files, *others):
        assert_allclose(io.seconds_in(raw, marks)[:, 0], [1, 2.1, 17], atol=1e-6)
    assert_allclose(io.seconds_in(raw, raw.annotations[np.array([2])]), [[17, 18]])
