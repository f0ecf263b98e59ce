import json

import mne
import numpy as np
import pytest
import safetensors
import safetensors.numpy

import jaxssm
from jaxssm import io, simulate


class Note(io.Saveable):
    def __init__(self, state):
        self._state = lambda: state


STATE = {"a": [1, None, (2.5, "é")], "b": {"array": np.arange(6.0).reshape(2, 3).T}}


@pytest.fixture
def saved(tmp_path):
    Note(STATE).save(tmp_path / "note")
    return tmp_path / "note"


def test_a_state_comes_back_and_is_replaced_only_when_told(saved):
    np.testing.assert_equal(io.read_saved(saved)[1], STATE)
    with pytest.raises(FileExistsError, match="overwrite"):
        Note({}).save(saved)
    Note({}).save(saved, overwrite=True)
    assert io.read_saved(saved)[1] == {}


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-5], lambda b: b[:-1] + b"\1", lambda b: b.replace(b"2.5", b"3.5")]
)
def test_damage_is_noticed(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match="is damaged"):
        jaxssm.load(saved)


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    metadata = {"format": "99", "jaxssm": "9.0", "state": json.dumps({})}
    safetensors.numpy.save_file({}, tmp_path / "new", metadata)
    with pytest.raises(ValueError, match=r"format 99, from jaxssm 9\.0.*Upgrade"):
        jaxssm.load(tmp_path / "new")


def test_an_interruption_leaves_the_old_file_and_nothing_else(saved):
    def interrupted():
        with io.output_file(saved, overwrite=True) as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    before = saved.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("name", ["a_raw.fif", "a.edf", "a.csv"])
def test_a_recording_comes_back_and_a_truncated_one_is_refused(tmp_path, name):
    raw, path = simulate.eeg(4).to_raw(), tmp_path / name
    io.write_recording(raw, path)
    again = io.read_recording(path)
    assert (again.ch_names, again.info["sfreq"]) == (raw.ch_names, 250)
    np.testing.assert_allclose(again.get_data(), raw.get_data(), atol=1e-8)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(ValueError, match="cut short"):
        io.read_recording(path)


def test_microvolts_in_capitals_are_microvolts(tmp_path):
    raw, path = simulate.eeg(2).to_raw(), tmp_path / "a.edf"
    io.write_recording(raw, path)
    path.write_bytes(path.read_bytes().replace(b"uV      ", b"UV      ", 3))
    np.testing.assert_allclose(io.read_recording(path).get_data(), raw.get_data(), atol=1e-8)


@pytest.mark.parametrize(
    ("name", "eeg", "sfreq"),
    [
        ("openbci-raw.txt", 8, 250),
        ("S001R02.edf", 64, 160),
        ("multiple_annotation_chans.bdf", 12, 125),
        ("test_raw.fdt", 32, 128),
        ("test_elekta_3ch_raw.fif", 0, 1000),
    ],
)
def test_real_formats(data, name, eeg, sfreq):
    raw = io.read_recording(data / "eeg" / name)
    assert (raw.get_channel_types().count("eeg"), raw.info["sfreq"]) == (eeg, sfreq)


@pytest.mark.parametrize("trigger", ["Status", "STI 014"])
def test_edf_keeps_trigger_codes_and_annotations(tmp_path, trigger):
    codes = np.resize([0, 1, 2, 7, 100], 500)
    info = mne.create_info(["Cz", trigger], 250, ["eeg", "stim"])
    raw = mne.io.RawArray([1e-5 * np.sin(np.arange(500)), codes], info).set_meas_date(10**9)
    io.write_recording(raw.set_annotations(mne.Annotations(1, 0.5, "cue")), tmp_path / "a.EDF")
    again = io.read_recording(tmp_path / "a.EDF")
    assert (
        again.get_channel_types() == ["eeg", "stim"] and again.annotations[0] == raw.annotations[0]
    )
    np.testing.assert_allclose(again.get_data(), raw.get_data(), atol=1e-9, rtol=0)


def test_a_table_is_written_back_with_all_its_columns(tmp_path):
    rows = [
        f"{100 + n / 250:g},{n % 7}e-06,{'rest' if n < 9 else 'task'},{n % 3}" for n in range(20)
    ]
    (tmp_path / "a.csv").write_text("\n".join(["time,Cz,state,acc1", *rows, ""]))
    raw = io.read_recording(tmp_path / "a.csv")
    assert raw.get_data("Cz").max() == 6e-6
    io.write_recording(raw, tmp_path / "b.csv")
    assert io.read_table(tmp_path / "b.csv").equals(io.read_table(tmp_path / "a.csv"))
    assert list(raw.annotations.description) == ["rest", "task"]


def test_openbci_comes_back_from_a_table(data, tmp_path):
    raw = io.read_recording(data / "eeg/openbci-raw.txt")
    io.write_recording(raw, tmp_path / "a.csv")
    again = io.read_recording(tmp_path / "a.csv")
    assert again.info["sfreq"] == 250
    np.testing.assert_allclose(again.get_data(), raw.get_data())
