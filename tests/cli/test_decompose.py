import json

import numpy as np
import pandas as pd
import pytest

from jaxssm import io, simulate
from jaxssm.cli import main
from jaxssm.workflows.decomposition.output import FILES
from tests.workflows.decomposition.common import decibels

RAW = simulate.eeg(seconds=30).to_raw()


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The demo's recording, so that all these commands share one compiled fit."""
    folder = tmp_path_factory.mktemp("cli")
    io.write_recording(RAW.copy().rename_channels({"O2": "=1+1"}), folder / "eeg.csv")
    assert run("decompose", folder / "eeg.csv", "--out", folder / "out", "--seed", 3) == 0
    return folder


@pytest.mark.slow
def test_the_demo_finds_its_eight_sources_and_removes_the_blinks(tmp_path, capsys):
    assert run("demo", "--out", tmp_path) == 0
    out, err = capsys.readouterr()
    assert "Kept 8 of" in out and float(out.split("left ")[1].split("%")[0]) < 3
    assert "eye" in out and float(out.split("mean correlation ")[1][:5]) > 0.9
    assert "Iteration" in err and "Recovery" in (tmp_path / "report.html").read_text()


def test_decompose_writes_its_results(folder):
    assert {file.name for file in (folder / "out").iterdir()} == set(FILES)
    summary = json.loads((folder / "out/summary.json").read_text())
    assert summary["settings"]["seed"] == 3 and summary["jaxssm"] and summary["sfreq"] == 250
    sources, patterns = (
        pd.read_csv(folder / f"out/{n}.csv", index_col=0) for n in ("sources", "patterns")
    )
    assert "'=1+1" in patterns.index
    assert (RAW.get_data() - patterns.to_numpy() @ sources.to_numpy().T).std(axis=1).max() < 5e-6


@pytest.mark.parametrize("name", ["clean.fif", "clean.edf", "clean.csv"])
def test_clean_writes_each_format(folder, name):
    saved = [] if name.endswith("fif") else ["--saved", folder / "out"]
    assert (
        run("clean", folder / "eeg.csv", "--remove", "mains,drift", "--out", folder / name, *saved)
        == 0
    )
    both = io.read_recording(folder / name).get_data(), RAW.get_data()
    assert decibels(*both, 49.5, 50.5) < -20 and decibels(*both, 0.5, 1) < -15
    np.testing.assert_allclose(decibels(*both, 9, 22), 0, atol=0.5)


def test_clean_says_what_it_removed_and_what_else_it_found(tmp_path, capsys):
    mixture = simulate.eeg(seconds=30, blinks=20)
    io.write_recording(mixture.to_raw(), file := tmp_path / "eeg_raw.fif")
    assert run("clean", file, "--out", tmp_path / "a.fif") == 0
    assert "Also found 1 eye" in capsys.readouterr().out
    report, out = tmp_path / "r.html", tmp_path / "b.fif"
    assert run("clean", file, "--remove", "artifacts", "--out", out, "--report", report) == 0
    assert "Removed 1 mains, 1 eye sources" in capsys.readouterr().out
    assert "Removed</dt><dd>1 eye, 1 mains<" in report.read_text()
    added = mixture.mixing[:, -2:] @ mixture.sources[-2:]
    error = io.read_recording(out).get_data() - (mixture.data - added)
    assert error.var(axis=1).sum() < 0.03 * added.var(axis=1).sum()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("decompose absent.edf --out new", "does not exist"),
        ("decompose eeg.csv --out out", "--overwrite"),
        ("decompose eeg.csv --out out --overwrite --sources 200", "Nyquist"),
        ("decompose eeg.csv --out out --overwrite --stop 0.1", "Too few samples"),
        ("decompose eeg.csv --out new --sources ten", "cannot read 'ten'"),
        ("decompose eeg.csv --out new --channels Xz", "no channel 'Xz'"),
        ("decompose eeg.csv --out new --model ica", "--model"),
        ("decompose eeg.csv", "--out"),
        ("decompose eeg.csv --out new --seed 99999999999999999999", "--seed"),
        ("decompose eeg.csv --out new --slurm", "for a cohort"),
        ("classify eeg.csv --out new --labels a,b", "There are no annotations"),
        ("decompose out/summary.json --out new", "unknown extension"),
        ("clean eeg.csv --out new.fif --report out/report.html", "--overwrite"),
        ("clean eeg.csv --out new.mp3", "end its name in"),
        ("clean eeg.csv --out new.fif --remove blinks", "--remove takes"),
        ("clean eeg.csv --out new.fif --saved eeg.csv", "damaged"),
        ("clean eeg.csv --out new.fif --saved out/model.safetensors --remove 99", "no source 99"),
    ],
)
def test_a_mistake_gets_one_line_and_touches_nothing(folder, monkeypatch, capsys, command, message):
    def contents():
        return {file: file.stat().st_mtime_ns for file in folder.rglob("*")}

    monkeypatch.chdir(folder)
    before = contents()
    assert main(command.split()) == 2
    doubt = "'=1+1' may not be EEG"
    (line,) = [line for line in capsys.readouterr().err.splitlines() if doubt not in line]
    assert line.startswith("error: ") and message in line
    assert contents() == before


def test_ctrl_c_while_writing_leaves_the_old_results_whole(folder, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = {file: file.read_bytes() for file in (folder / "out").iterdir()}
    monkeypatch.setattr("jaxssm.workflows.decomposition.output._folder.write_table", interrupt)
    assert run("decompose", folder / "eeg.csv", "--out", folder / "out", "--overwrite") == 130
    assert {file: file.read_bytes() for file in (folder / "out").iterdir()} == before
