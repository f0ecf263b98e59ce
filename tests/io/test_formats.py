"""Workbooks, MATLAB, XDF, and what stops MNE's readers."""

import struct
import sys

import mne
import numpy as np
import openpyxl
import pytest
import scipy.io
from mne.io.constants import FIFF
from numpy.testing import assert_allclose

from jaxssm import io
from tests.io.common import eeg, marks_of, pause_at

X, NAMES = eeg(600, 3), ["Fz", "Cz", "POz"]
ROWS = [["Time (s)", *NAMES], *([n / 128, *X[n].tolist()] for n in range(600))]


def assert_read(raw):
    assert (raw.ch_names[:3], raw.info["sfreq"]) == (NAMES, 128)
    assert_allclose(raw.get_data("eeg").T * 1e6, X, rtol=1e-6)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        for sheet, row in zip([book.create_sheet(name)] * len(rows), rows, strict=True):
            sheet.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [['Subject 4, "rest"'], [], *ROWS[:9], [], *ROWS[9:]],
        [[None, *row] for row in ROWS],
        [[str(cell).replace(".", ",") for cell in row] for row in ROWS],
    ],
    ids=["plain", "a title and empty rows", "an empty first column", "text with decimal commas"],
)
def test_a_workbook(tmp_path, rows):
    assert_read(io.read_recording(workbook(tmp_path, notes=[["by", "me"]], data=rows)))


@pytest.mark.timeout(20)
@pytest.mark.parametrize("value", [None, " ", "checked"])
def test_a_cell_in_the_far_corner_of_a_workbook_costs_nothing(tmp_path, value):
    book = openpyxl.load_workbook(path := workbook(tmp_path, data=ROWS))
    for row in (*range(2, 600), 100_000):
        book["data"].cell(row, 16384, value if row > 600 else None).number_format = "0.00"
    book.save(path)
    assert_read(io.read_recording(path))


def test_a_second_sheet_of_data_is_named_and_can_be_chosen(tmp_path):
    path = workbook(tmp_path, first=ROWS, second=ROWS[:400])
    with pytest.warns(UserWarning, match="read the sheet 'first', and not 'second'.*--part"):
        assert_read(io.read_recording(path))
    assert io.read_recording(path, part="second").n_times == 399
    with pytest.raises(ValueError, match="no sheet 'third'"):
        io.read_recording(path, part="third")


@pytest.mark.parametrize(
    "content",
    [
        {"data": X.T, "fs": 128, "labels": np.array(NAMES, object)},
        {"rec": X, "Fs": 128.0, "ch_names": NAMES, "notes": "text", "gain": np.eye(3)},
        {
            "EEG": {
                "data": X.T,
                "srate": 128,
                "chanlocs": np.array([(n,) for n in NAMES], [("labels", object)]),
            }
        },
        {"s": {"trial": X.T, "time": np.arange(600) / 128, "label": np.array(NAMES, object)}},
        {"data": X, "fs": 128, "montage": NAMES, "classes": ["up", "down", "rest"]},
        {"data": X, "fs": 128, "labels": [1, 2, 1], "s": {"who": np.array(NAMES, object)}},
        {"data": X / 1000, "fs": 128, "cap": "Fz, Cz, POz", "units": ["mV"] * 3},
        {
            "data": {
                "hdr": {"Fs": 512},
                "trial": X.T,
                "fsample": 128,
                "label": NAMES,
                "elec": {"label": NAMES[::-1]},
            }
        },
    ],
    ids=[
        *("plain", "time first", "EEGLAB's struct", "FieldTrip's struct", "an unusual variable"),
        *("labels of classes", "names in one text, and units", "a resampled struct"),
    ],
)
def test_matlab(tmp_path, content):
    scipy.io.savemat(tmp_path / "a.mat", content)
    assert_read(io.read_recording(tmp_path / "a.mat"))


@pytest.mark.parametrize("samples", [40, 64])
@pytest.mark.parametrize("known", [["trial"], ["data", "label"], ["data", "time"]])
def test_more_channels_than_samples(tmp_path, samples, known):
    values, names = eeg(samples, 64).T, [f"E{n}" for n in range(64)]
    fields = {"trial": values, "data": values, "label": names, "time": np.arange(samples) / 128}
    known = known if samples < 64 else ["trial", *known[1:]]
    scipy.io.savemat(tmp_path / "a.mat", {"s": {key: fields[key] for key in known}, "fs": 128})
    assert_allclose(io.read_recording(tmp_path / "a.mat").get_data() * 1e6, values)


def test_words_that_may_not_be_the_channels_names_are_named(tmp_path):
    np.savez(tmp_path / "a.npz", data=X, fs=128, what=["front", "top", "back"])
    with pytest.warns(UserWarning, match="names from 'what'"):
        assert io.read_recording(tmp_path / "a.npz").ch_names == ["front", "top", "back"]


def xdf(folder, *streams, each="<unit>millivolts</unit>"):
    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    def encoded(value):
        if isinstance(value, str):
            return struct.pack("<BI", 4, len(value)) + value.encode()
        return np.asarray(value, "<f8").tobytes()

    content = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (name, kind, rate, labels, times, values) in enumerate(streams, 1):
        channels = "".join(f"<channel><label>{x}</label>{each}</channel>" for x in labels)
        fields = {"name": name, "type": kind, "nominal_srate": rate, "channel_count": len(labels)}
        fields["channel_format"] = "string" if isinstance(values[0], str) else "double64"
        fields["desc"] = f"<channels>{channels}</channels>"
        header = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
        samples = b"".join(
            struct.pack("<Bd", 8, t) + encoded(x) for t, x in zip(times, values, strict=True)
        )
        content += chunk(2, struct.pack("<I", number) + f"<info>{header}</info>".encode())
        content += chunk(3, struct.pack("<IBI", number, 4, len(times)) + samples)
    (folder / "a.xdf").write_bytes(content)
    return folder / "a.xdf"


def test_xdf_with_jitter_a_pause_and_other_streams(tmp_path):
    times = 5000 + np.arange(600) / 128 + 30 * (np.arange(600) >= 300)
    jittered = times + np.random.default_rng(0).normal(0, 0.004, 600)
    path = xdf(
        tmp_path,
        ("gaze", "Gaze", 1000, ["x", "y"], 5000 + np.arange(3000) / 1000, eeg(3000, 2)),
        ("cap", "EEG", 128, [*NAMES, "Right AUX"], jittered, np.column_stack([X, X[:, 0]]) / 1000),
        ("cues", "Markers", 0, ["text"], times[[50, 450]], ["left", "right"]),
        ("codes", "Markers", 0, ["code"], times[[99]], [[7]]),
    )
    with pytest.warns(UserWarning, match="left out the streams 'gaze'"):
        assert_read(raw := io.read_recording(path))
    assert marks_of(raw) == [(50, "left"), (99, "7"), *pause_at(300), (450, "right")]
    assert io.read_recording(path, part="gaze").ch_names == ["x", "y"]


TIMES = 5000 + np.arange(600) / 128
CAP = "cap", "EEG", 128, NAMES, TIMES, X / 1000


@pytest.mark.parametrize(
    ("each", "factor"),
    [
        ("<unit>microvolts</unit><scaling_factor>0.1</scaling_factor>", 10),
        ("<unit>-3</unit>", 1e-3),
        ("<unit>-9</unit>", 1e3),
        ("<unit>-4</unit>", 1e-2),
        ("<unit>0</unit><scaling_factor>1e-7</scaling_factor>", 10),
    ],
)
def test_xdf_units(tmp_path, each, factor):
    assert_read(io.read_recording(xdf(tmp_path, (*CAP[:-1], X * factor), each=each)))


@pytest.mark.parametrize(
    ("stream", "channel", "expected"),
    [
        ("ECoG", "", "ecog"),
        ("EEG", "ECoG", "ecog"),
        ("sEEG", "EEG", "seeg"),
        ("EMG", "", "emg"),
        ("EEG", "EOG", "eog"),
    ],
)
def test_xdf_types(tmp_path, stream, channel, expected):
    signals = "grid", stream, 128, ["C3", "G2", "EKG"], TIMES, X
    raw = io.read_recording(xdf(tmp_path, signals, each=f"<type>{channel}</type>"))
    assert raw.get_channel_types() == [expected, expected, "ecg"]


def pulses(rest, *runs):
    values = [rest] * 600
    for first, count, value in runs:
        values[first : first + count] = [value] * count
    return values


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("kind", "rate", "labels", "values", "texts", "length"),
    [
        ("Markers", 0, "x", [[1000001], [1000002]], ["1000001", "1000002"], 0),
        ("Markers", 500, "x", [[5], [5]], ["5", "5"], 0),
        ("Markers", 0, "xy", [[3, 0.25], [4, 0.5]], ["3 0.25", "4 0.5"], 0),
        ("Markers", 0, "xyz", [[0, 1, 0], [1, 0, 0]], ["y", "x"], 0),
        ("annotations", 0, "xy", [[0, -1], [-1, 0]], ["y", "x"], 0),
        ("annotations", 0, "xy", [[0, 0.5], [0.5, 0]], ["y", "x"], 64),
        ("Markers", 128, "x", pulses([0], (50, 4, [5]), (99, 4, [6])), ["5", "6"], 4),
        ("Markers", 128, "x", pulses([-1], (50, 1, [5]), (99, 1, [6])), ["5", "6"], 0),
        ("Markers", 128, "x", pulses("", (50, 1, "go"), (99, 1, "go")), ["go", "go"], 0),
        ("Events", 128, "xy", pulses([0, 0], (50, 4, [0, 1]), (99, 4, [1, 0])), ["y", "x"], 4),
    ],
)
def test_xdf_markers(tmp_path, kind, rate, labels, values, texts, length):
    times = TIMES if len(values) == 600 else TIMES[[50, 99]]
    raw = io.read_recording(xdf(tmp_path, CAP, ("cues", kind, rate, labels, times, values)))
    assert marks_of(raw) == list(zip([50, 99], texts, strict=True))
    assert_allclose(raw.annotations.duration * 128, length)


def test_xdf_markers_outside_the_signals_are_counted(tmp_path):
    path = xdf(tmp_path, CAP, ("cues", "Markers", 0, "x", [4990, 5001], ["ready", "go"]))
    with pytest.warns(UserWarning, match="left out 1 of the markers"):
        assert marks_of(io.read_recording(path)) == [(128, "go")]


def test_the_examples_of_xdf(data):
    raw = io.read_recording(data / "xdf/minimal.xdf")
    assert_allclose(raw.get_data()[:, 1] * 1e6, [12, 22, 32])
    assert raw.info["sfreq"] == 10 and marks_of(raw)[1:3] == [(2, "Hello"), (3, "World")]
    assert io.read_recording(data / "xdf/empty_streams.xdf").n_times == 10


@pytest.mark.parametrize(("name", "package"), [("a.xdf", "pyxdf"), ("a.xlsx", "openpyxl")])
def test_damage_and_a_missing_package_are_told_apart(tmp_path, monkeypatch, name, package):
    (tmp_path / name).write_text("something else")
    with pytest.raises(ValueError, match="is not a whole"):
        io.read_recording(tmp_path / name)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ValueError, match=f"pip install {package}"):
        io.read_recording(tmp_path / name)


def test_mff_names_its_missing_package(tmp_path, monkeypatch):
    (tmp_path / "a.mff").mkdir()
    (tmp_path / "a.mff/signal1.bin").write_bytes(b"0")
    for package in ("mffpy", "defusedxml"):
        monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ValueError, match=r"pip install (mffpy|defusedxml)"):
        io.read_recording(tmp_path / "a.mff")


def test_a_maxshield_file_is_read_with_a_caution(tmp_path):
    mne.io.RawArray(X.T, mne.create_info(3, 128, "mag")).save(path := tmp_path / "a_raw.fif")
    start = struct.pack(">iiii", FIFF.FIFF_BLOCK_START, FIFF.FIFFT_INT, 4, 0)
    usual, shielded = (
        start + struct.pack(">i", x) for x in (FIFF.FIFFB_RAW_DATA, FIFF.FIFFB_IAS_RAW_DATA)
    )
    path.write_bytes(path.read_bytes().replace(usual, shielded))
    with pytest.warns(UserWarning, match="MaxShield"):
        assert_allclose(io.read_recording(path).get_data(), X.T, rtol=1e-6)
