"""Too little memory is refused before anything is loaded, with the remedy."""

import subprocess
import sys

import mne
import psutil
import pytest

from jaxssm import _memory, io, simulate
from jaxssm.cli import main


@pytest.fixture
def limit(tmp_path, monkeypatch):
    """Leaves so many bytes for data, by a control group above the process's own."""
    monkeypatch.setattr(_memory, "_RESIDENT", 2 * psutil.Process().memory_info().rss)
    monkeypatch.setattr(_memory, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)

    def leave(size, line="0::/job/step", name="job/memory.max"):
        (tmp_path / "cgroup").write_text(f"{line}\n")
        (tmp_path / name).with_name("step").mkdir(parents=True)
        (tmp_path / name).with_name("step").joinpath("memory.max").write_text("max\n")
        (tmp_path / name).write_text(f"{_memory._RESIDENT + size}\n")

    return leave


@pytest.mark.parametrize("name", ["a_raw.fif", "a.edf", "a.vhdr", "a.csv"])
@pytest.mark.parametrize("group", [(), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")])
@pytest.mark.filterwarnings("ignore")
def test_a_file_that_does_not_fit_is_not_loaded(tmp_path, monkeypatch, limit, name, group):
    io.write_recording(simulate.eeg(10, channels=8).to_raw(), tmp_path / name)
    limit(100_000, *group)
    monkeypatch.delattr(mne.io.BaseRaw, "_read_segment")
    with pytest.raises(MemoryError, match=f"{name} needs about .* job or container more memory"):
        io.read_recording(tmp_path / name)


def test_a_file_that_fits_but_not_with_its_fit(tmp_path, limit, capsys):
    io.write_recording(simulate.eeg(10, channels=8).to_raw(), path := tmp_path / "a_raw.fif")
    limit(300_000)
    assert io.read_recording(path).n_times == 2500
    assert main(["clean", str(path), "--out", str(tmp_path / "b_raw.fif")]) == 2
    said = capsys.readouterr()
    assert not said.out and "a_raw.fif needs about" in said.err


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: Out of")])
def test_memory_that_runs_out_later_gets_the_remedy(tmp_path, monkeypatch, capsys, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(io, "read_for", fail)
    assert main(["clean", "a.edf", "--out", str(tmp_path / "b.edf")]) == 2
    assert "The memory ran out" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux keeps to these limits.")
@pytest.mark.parametrize("flag", ["v", "d"])
def test_a_limit_under_which_jax_could_not_start(flag):
    code = "import sys, jaxssm.cli; sys.exit(jaxssm.cli.main(['dcm', 'a.mat', '--out', 'b']))"
    command = ["sh", "-c", f'ulimit -{flag} 300000; exec "$0" -c "$1"', sys.executable, code]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and f"0.307 GB. Raise the limit (ulimit -{flag})." in done.stderr
