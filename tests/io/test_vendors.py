"""Makers' formats: each is read, or refused with the true cause."""

import sys

import mne
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from jaxssm import io
from tests.io import vendors
from tests.io.common import eeg, marks_of

X, NAMES = eeg(640, 3), ["Fz", "Cz", "POz"]


def raw():
    return mne.io.RawArray(X.T * 1e-6, mne.create_info(NAMES, 128, "eeg"), verbose="error")


def assert_read(path):
    found = io.read_recording(path)
    assert found.info["sfreq"] == 128
    assert_allclose(found.get_data("eeg").T * 1e6, X, atol=0.005)
    return found


@pytest.mark.filterwarnings("ignore:.*does not give the size")
@pytest.mark.parametrize("stated", [0, 640, 601, 700])
@pytest.mark.parametrize("width", [2, 4])
def test_neuroscan_whatever_its_header_counts(tmp_path, width, stated):
    path = vendors.neuroscan(tmp_path / "a.cnt", X, NAMES, width, stated)
    assert marks_of(assert_read(path)) == [(50, "7")]
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="is cut short"):
        io.read_recording(path)


@pytest.mark.parametrize("version", [2, 4])
def test_egi(tmp_path, version):
    assert_read(path := vendors.egi(tmp_path / "a.raw", X, version))
    assert io.is_recording(path)


@pytest.mark.parametrize(
    ("data", "header"), [("a.cdt", "a.cdt.dpa"), ("a.cdt", "a.cdt.dpo"), ("a.dat", "a.dap")]
)
def test_curry_names_its_package_or_its_missing_header(tmp_path, monkeypatch, data, header):
    monkeypatch.setitem(sys.modules, "curryreader", None)
    vendors.curry(tmp_path / data, tmp_path / header, X, NAMES)
    assert [io.is_recording(tmp_path / name) for name in (data, header)] == [True, False]
    for name in (data, header):
        with pytest.raises(ValueError, match="pip install curryreader"):
            io.read_recording(tmp_path / name)
    (tmp_path / header).unlink()
    with pytest.raises(FileNotFoundError, match=header.replace("dpo", "dpa")):
        io.read_recording(tmp_path / data)


def test_ant_names_its_package(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "antio", None)
    (tmp_path / "a.cnt").write_bytes(b"RIFF\0\0\0\0CNT " + bytes(2000))
    with pytest.raises(ValueError, match="pip install antio"):
        io.read_recording(tmp_path / "a.cnt")
    (tmp_path / "a.cnt").write_bytes(b"RIFF\0\0\1\0CNT " + bytes(2000))
    with pytest.raises(ValueError, match="is cut short"):
        io.read_recording(tmp_path / "a.cnt")


def test_an_ant_file_that_crashes_its_library_is_read_or_refused(tmp_path):
    pyeep = pytest.importorskip("antio.libeep").pyeep
    channels = pyeep.create_channel_info()
    for name in NAMES:
        pyeep.add_channel(channels, name, "ref", "uV")
    file = pyeep.write_cnt(str(path := tmp_path / "a.cnt"), 128, channels, 0)
    pyeep.add_samples(file, X.ravel().tolist(), len(NAMES))
    pyeep.close(file)
    read = io.read_recording(path)
    assert read.ch_names == NAMES and read.info["sfreq"] == 128
    assert_allclose(read.get_data().T, X * 1e-6, atol=1e-8)
    path.write_bytes(path.read_bytes().replace(b"eeph", b"none"))
    with pytest.raises(ValueError, match="ANT's own library cannot read it"):
        io.read_recording(path)


def test_epochs_are_not_taken_for_damage(tmp_path):
    epochs = mne.make_fixed_length_epochs(raw(), preload=True, verbose="error")
    epochs.export(tmp_path / "a.set")
    epochs.save(tmp_path / "a.fif", verbose="error")
    epochs.average().save(tmp_path / "b.fif", verbose="error")
    vendors.egi(tmp_path / "a.raw", X, version=5)
    (tmp_path / "a.eeg").write_bytes(b"Version 3.0" + bytes(2000))
    trials = np.empty(2, object)
    trials[:] = X[:300].T, X[300:].T
    scipy.io.savemat(tmp_path / "a.mat", {"data": {"trial": trials, "sampleinfo": np.eye(2)}})
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"holds .*epochs.* continuous"):
            io.read_recording(path)


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
@pytest.mark.parametrize("stated", [0, 1])
def test_an_edf_longer_than_its_header_says_is_read_whole(tmp_path, name, stated):
    long = mne.io.RawArray(np.tile(X.T, 100) * 1e-6, raw().info, verbose="error")
    io.write_recording(long, path := tmp_path / name)
    content = path.read_bytes()
    path.write_bytes(content[:236] + b"%-8d" % stated + content[244:])
    with pytest.warns(UserWarning, match="longer than its header says"):
        assert_allclose(io.read_recording(path).get_data(), long.get_data(), atol=1e-8)


@pytest.mark.parametrize(
    ("true", "given"), [(".bdf", ".edf"), (".edf", ".bdf"), (".edf", ".rec"), (".edf", ".eeg")]
)
def test_a_wrong_extension_is_named(tmp_path, true, given):
    io.write_recording(raw(), path := tmp_path / f"a{true}")
    with pytest.raises(ValueError, match=f"Rename it to end in {true}"):
        io.read_recording(path.rename(path.with_suffix(given)))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.eeg", bytes(999), "needs a.vhdr"),
        ("a.vmrk", b"Brain Vision Data Exchange Marker File", "needs a.vhdr"),
        ("a.fdt", bytes(999), "needs a.set"),
        ("a.raw", b"some other maker's", "unknown format.*EDF"),
        ("a.trc", b"* MICROMED", "unknown extension '.trc'.*EDF"),
        ("a.edf", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.set", b"<!DOCTYPE html><html>", "web page"),
    ],
)
def test_what_is_no_whole_recording_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        io.read_recording(tmp_path / name)


def test_brainvision_samples_in_a_dat_file(tmp_path):
    mne.export.export_raw(header := tmp_path / "a.vhdr", raw(), verbose="error")
    header.write_bytes(header.read_bytes().replace(b"a.eeg", b"a.dat"))
    assert_read(path := (tmp_path / "a.eeg").rename(tmp_path / "a.dat"))
    assert not io.is_recording(path)
