"""No command harms its input, a file's permissions, or the user's patience on a full disk."""

import resource
import shutil
import signal

import pytest

from jaxssm import io, simulate
from jaxssm.cli import main

RAW = simulate.eeg(4).to_raw()

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot hold")


@pytest.mark.parametrize(
    "command",
    [
        "clean a.vhdr --out new.fif --report a.eeg",
        "clean a.eeg --out new.fif --report a.vhdr",
        "clean a.vhdr --out a.vhdr --report a.vmrk",
        "clean a.vhdr --out new.vhdr --report new.eeg",
        "clean a.vhdr --out new.fif --report link.html",
        "clean renamed.vhdr --out a.vhdr",
        "clean b.set --out new.fif --report b.fdt",
        "clean a.vhdr --out new.fif --saved . --report model.safetensors",
        "clean sub-1_task-a_eeg.edf --out task-a_events.tsv",
        "decompose sources.csv --out .",
        "decompose a.vhdr summary.csv --out .",
        "spindles a.vhdr --labels spindles.csv --out .",
        "classify predictions.csv --out .",
        "beats beats.csv --out .",
    ],
)
def test_no_output_replaces_a_part_of_the_input(tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    io.write_recording(RAW, "a.vhdr")
    shutil.copy("a.vhdr", "renamed.vhdr")
    (tmp_path / "link.html").symlink_to("a.eeg")
    for name in {*command.split(), "dataset_description.json"}:
        if "." in name[1:] and not name.startswith("new") and not (tmp_path / name).exists():
            (tmp_path / name).write_text("mine")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert main([*command.split(), "--overwrite"]) == 2
    error = capsys.readouterr().err
    assert "is a part of the input" in error or "a file of its own" in error
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["a.edf", "a.vhdr"])
def test_a_file_that_is_replaced_keeps_its_mode(tmp_path, name):
    io.write_recording(RAW, tmp_path / name)
    modes = dict(zip(tmp_path.iterdir(), (0o600, 0o640, 0o664), strict=False))
    for file, mode in modes.items():
        file.chmod(mode)
    io.write_recording(io.read_recording(tmp_path / name), tmp_path / name, overwrite=True)
    assert {file: file.stat().st_mode & 0o777 for file in tmp_path.iterdir()} == modes


@pytest.mark.parametrize("name", ["a_raw.fif", "a.edf", "a.vhdr", "a.set", "a.csv"])
def test_running_out_of_room_names_the_file_and_leaves_nothing(tmp_path, name):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(OSError, match=rf"no room to write {tmp_path / name[0]}.*Free some"):
            io.write_recording(RAW, tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("free", "loaded"), [(0, False), (5000, True)])
def test_a_full_disk_is_refused_before_the_work(tmp_path, monkeypatch, capsys, free, loaded):
    io.write_recording(RAW, file := tmp_path / "a_raw.fif")
    disk = shutil.disk_usage(tmp_path)._replace(free=free)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    assert main(["clean", str(file), "--out", str(tmp_path / "b.edf")]) == 2
    out, err = capsys.readouterr()
    assert err.startswith(f"error: There is no room to write {tmp_path / 'b.edf'}")
    assert bool(out) == loaded
