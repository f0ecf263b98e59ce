import datetime

import edfio
import mne
import numpy as np
import pandas as pd
import pytest

from jaxssm.workflows.spindles._events import coverage, matched, merge
from jaxssm.workflows.spindles.inputs._hypnogram import included_samples
from jaxssm.workflows.spindles.inputs._marks import as_events
from jaxssm.workflows.spindles.inputs._recording import as_recording

BAND = (11, 16)
RECORDING = as_recording(np.zeros(120 * 50), 50, None, BAND)
EVENTS = [[12.5, 0.75], [40, 1.25], [100.25, 1]]


def raw_of(names, first_samp=0):
    info = mne.create_info(names, 50, "eeg")
    return mne.io.RawArray(np.zeros((len(names), 6000)), info, first_samp, verbose="error")


@pytest.mark.parametrize(
    "text",
    [
        "[vis1_Spindles/C3-A1]\n  12.5000\t    0.7500\n  40.0000\t    1.2500\n 100.2500\t 1.0000\n",
        "12.5 0.75\n40 1.25\n100.25 1\n",
        "Duration;Onset (s)\n0,75;12,5\n1,25;40\n1;100,25\n",
        "id,Start,End\n1,12.5,13.25\n2,40,41.25\n3,100.25,101.25\n",
        "onset_ms,duration_ms\n12500,750\n40000,1250\n100250,1000\n",
        "onset,duration,type\n12.5,.75,Spindle\n20,30,N2\n40,1.25,spindle\n100.25,1,spindle\n",
    ],
)
def test_label_files(tmp_path, text):
    (tmp_path / "labels.txt").write_text(text)
    np.testing.assert_allclose(as_events(tmp_path / "labels.txt", RECORDING), EVENTS)


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        ([[130, 1]], "outside the recording, which lasts 120 s"),
        ([[-2, 1]], "outside the recording"),
        ([[119, 3]], "outside the recording"),
        ([[40, 41]], "not ends"),
        ([[40, 0]], "positive time"),
        ([[40, np.nan]], "not a pair of numbers"),
        ([1, 2, 3], r"shape \(events, 2\)"),
        (pd.DataFrame({"a": [1], "b": [2], "c": [3]}), "Name two columns"),
        (mne.Annotations([1, 5], [1, 1], ["arousal", "apnoea"]), "none is called 'spindle'"),
    ],
)
def test_bad_labels(marks, message):
    with pytest.raises(ValueError, match=message):
        as_events(marks, RECORDING)


def test_a_damaged_first_row_is_not_taken_for_a_title(tmp_path):
    (tmp_path / "labels.csv").write_text("onset,duration\n#REF!,0.75\n40,1.25\n100.25,1\n")
    with pytest.raises(ValueError, match="#REF!"):
        as_events(tmp_path / "labels.csv", RECORDING)


def test_another_channel_stands_in_for_a_lone_fitted_one():
    assert as_recording(raw_of(["O1", "Cz"]), None, None, BAND, ["C3"]).names == ["Cz"]
    assert as_recording(raw_of(["O1", "Cz"]), None, None, BAND, ["O1"]).names == ["O1"]


def test_annotations_of_a_cropped_recording_count_from_its_first_sample():
    raw = raw_of(["C3"], first_samp=5000)
    marks = mne.Annotations(*np.transpose(EVENTS), "spindle")
    recording = as_recording(raw.set_annotations(marks), None, None, BAND)
    np.testing.assert_allclose(as_events(raw.annotations, recording), EVENTS)
    np.testing.assert_allclose(as_events(marks, recording), EVENTS)


@pytest.mark.parametrize(
    ("text", "stages"),
    [
        ("W\n2\n3\nR\n", None),
        ("nan\n2.000e+00\n3.000e+00\n4.000e+00\n", None),
        ("stage\n0\n2\n3\n4\n", None),
        ("[hypnogram]\n3\n2\n0\n4\n", None),
        ("[hypnogram]\n5\n2\n1\n4\n", ["0", "1", "2"]),
        ("Sleep stage W\nSleep stage 2\nSleep stage 4\nSleep stage R\n", None),
        ("epoch;Stage\n1;Wake\n2;N2\n3;N3\n4;REM\n", None),
        ("onset,duration,stage\n0,30,W\n30,60,N2\n90,30,N1\n", None),
        ("onset\tstage\n0\tW\n30\tN1\n90\tN2\n", ["N1"]),
    ],
)
def test_hypnogram_files(tmp_path, text, stages):
    (tmp_path / "stages.txt").write_text(text)
    included = included_samples(tmp_path / "stages.txt", stages, RECORDING)
    np.testing.assert_array_equal(included, np.repeat([False, True, True, False], 1500))


def test_a_hypnogram_has_one_decimal_mark(tmp_path):
    path = tmp_path / "stages.csv"
    path.write_text("Onset (s);Duration (s);Stage\n0;59,5;W\n59,5;1.500;N2\n")
    assert included_samples(path, None, RECORDING).sum() == 60.5 * 50
    path.write_text("onset;duration;stage\n0;60;W\n60;1,500;N2\n")
    with pytest.raises(ValueError, match="decimals or thousands"):
        included_samples(path, None, RECORDING)


@pytest.mark.parametrize(
    ("hypnogram", "message"),
    [([5, 2, 1, 4], "DREAMS"), ([2] * 17, "do not span"), (["W", "N2", "deep", "R"], "'deep'")],
)
def test_bad_hypnograms(hypnogram, message):
    with pytest.raises(ValueError, match=message):
        included_samples(hypnogram, None, RECORDING)


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        (["O1-A1", "PHONO", "C3-A1", "FP1-A1"], ["C3-A1"]),
        (["F4", "C4", "P4", "O2"], ["F4", "C4", "P4"]),
        (["F3..", "Fc3.", "C3..", "Cz..", "Cp3.", "P3.."], ["C3..", "Cz.."]),
        (["left", "right"], ["left", "right"]),
    ],
)
def test_default_channels(names, chosen):
    assert as_recording(raw_of(names), None, None, BAND).names == chosen


@pytest.mark.parametrize(
    ("signal", "sfreq", "message"),
    [
        (np.zeros(3000), 30, "30 Hz is too low for the band 11–16 Hz"),
        (np.zeros(3000), None, "needs sfreq="),
        (np.zeros((3000, 2)), 100, "transpose"),
        (np.zeros(300), 100, "at least 10 s"),
        (raw_of([f"E{n}" for n in range(20)]), None, "--channel"),
    ],
)
def test_bad_recordings(signal, sfreq, message):
    with pytest.raises(ValueError, match=message):
        as_recording(signal, sfreq, None, BAND)


def test_an_array_has_no_names_to_pick():
    with pytest.raises(ValueError, match="Index its rows"):
        as_recording(np.zeros((2, 3000)), 100, "C3", BAND)


def test_scoring():
    events = np.array([[5, 1], [1, 2], [2, 0.5], [2.5, 1]])
    np.testing.assert_allclose(merge(events), [[1, 2.5], [5, 1]])
    np.testing.assert_allclose(coverage(events, np.array([0, 1, 2, 3.75]), 1), [0, 0.5, 1, 0.25])
    assert matched(np.array([[0, 1], [1, 1]]), np.array([[0, 2]])).sum() == 1
    assert matched(np.array([[0, 2], [0, 0.9]]), np.array([[0, 1], [1, 1]])).sum() == 2
    assert matched(np.array([[0, 1]]), np.array([[0.7, 1]])).sum() == 0


@pytest.mark.parametrize("crop", [0, 10])
@pytest.mark.parametrize("in_file", [False, True])
def test_a_dated_hypnogram_is_aligned_by_the_clock(tmp_path, crop, in_file):
    raw = raw_of(["Cz"]).set_meas_date(10**9).crop(crop)
    start = raw.info["meas_date"] + datetime.timedelta(seconds=45)
    stages = mne.Annotations([0, 30], [30, 30], ["Sleep stage W", "Sleep stage 2"], start)
    expected = raw.copy().set_annotations(stages).annotations.onset[1] - raw.first_time
    if in_file:
        marks = [edfio.EdfAnnotation(x["onset"], 30, x["description"]) for x in stages]
        header = {"recording": edfio.Recording(startdate=start.date()), "starttime": start.time()}
        edfio.Edf([], annotations=marks, **header).write(stages := tmp_path / "stages.edf")
    searched = np.flatnonzero(included_samples(stages, None, as_recording(raw, None, None, BAND)))
    assert searched[0] / 50 == expected == 75 - crop and len(searched) == 30 * 50


def test_a_boundary_breaks_the_signal():
    joined = mne.concatenate_raws([raw_of(["Cz"]), raw_of(["Cz"])])
    assert np.flatnonzero(np.isnan(as_recording(joined, None, None, BAND).data)).tolist() == [5999]
