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
    ],
    ids=["plain", "time first", "EEGLAB's struct", "FieldTrip's struct"],
)
def test_matlab(tmp_path, content):
    scipy.io.savemat(tmp_path / "a.mat", content)
    assert_read(io.read_recording(tmp_path / "a.mat"))


def xdf(folder, *streams):
    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    def encoded(value):
        if isinstance(value, str):
            return struct.pack("<BI", 4, len(value)) + value.encode()
        return np.asarray(value, "<f8").tobytes()

    content = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (name, kind, rate, labels, times, values) in enumerate(streams, 1):
        channels = "".join(
            f"<channel><label>{x}</label><unit>millivolts</unit></channel>" for x in labels
        )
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
