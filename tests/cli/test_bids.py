import json
import shutil
import sys
from pathlib import Path

import mne_bids
import numpy as np
import pytest

import jaxssm
from jaxssm import io, simulate
from jaxssm.cli import main
from jaxssm.workflows.cohort import find_recordings
from tests.io.common import marks_of, names_of
from tests.workflows.decomposition.common import decibels

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Two subjects with a railway's hum, which only the BIDS files tell of."""
    root = tmp_path_factory.mktemp("bids")
    for subject in "12":
        raw = simulate.eeg(seconds=20, channels=6, seed=int(subject)).to_raw()
        raw.apply_function(lambda x, times=raw.times: x + 4e-5 * np.sin(2 * np.pi * 16.7 * times))
        raw.set_channel_types({raw.ch_names[5]: "eog"})
        raw.info.update(line_freq=16.7, bads=raw.ch_names[4:5])
        raw.annotations.append(2, 0, "cue")
        place = mne_bids.BIDSPath(subject, task="rest", datatype="eeg", root=root)
        mne_bids.write_raw_bids(raw, place, allow_preload=True, format="EDF", verbose="error")
    return root


def test_a_data_set_is_cleaned_into_a_derivative(root, capsys):
    out = root / "derivatives/jaxssm"
    command = ["clean", str(root), "--out", str(out), "--remove", "mains"]
    assert main(command) == 0
    assert "EOG: " in capsys.readouterr().out
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    for subject in "12":
        place = mne_bids.BIDSPath(
            subject, task="rest", description="clean", datatype="eeg", root=out
        )
        clean = mne_bids.read_raw_bids(place, verbose="error")
        raw = io.read_recording(root / f"sub-{subject}/eeg/sub-{subject}_task-rest_eeg.edf")
        assert (
            clean.info["bads"] == raw.ch_names[4:5] and names_of(clean, "eog") == raw.ch_names[5:]
        )
        assert marks_of(clean) == [(500, "cue")]
        assert decibels(clean.get_data()[:4], raw.get_data()[:4], 16.4, 17) < -20
        np.testing.assert_allclose(clean.get_data()[4:], raw.get_data()[4:], atol=1e-10)
    assert main(command) == 0 and "2 of 2 recordings are done already" in capsys.readouterr().err
    one = ["clean", str(root / "sub-1/eeg/sub-1_task-rest_eeg.edf"), "--out", str(out)]
    assert main(one) == 2 and "--overwrite" in capsys.readouterr().err
    assert main(["clean", str(root), "--out", str(root)]) == 2
    assert "holds raw data" in capsys.readouterr().err


def test_a_derivative_grows_by_subject_and_follows_the_side_files(root, tmp_path):
    def written():
        return [file.stat().st_mtime_ns for file in sorted(out.glob("sub-*/eeg/*.vhdr"))]

    root = shutil.copytree(root, tmp_path / "raw", ignore=shutil.ignore_patterns("derivatives"))
    options = ["--out", str(out := tmp_path / "clean"), "--remove", "mains"]
    for subject in "12":
        assert main(["clean", str(root / f"sub-{subject}"), *options]) == 0
    rows = (out / "quality.tsv").read_text().splitlines()[1:]
    assert [row.split("\t")[0] for row in rows] == ["sub-1_task-rest_eeg", "sub-2_task-rest_eeg"]
    stem = f"{out}/sub-2/eeg/sub-2_task-rest_desc-clean"
    assert "mains" in jaxssm.load(f"{stem}_model.safetensors").kinds
    assert "*_desc-clean_model.safetensors" in (out / ".bidsignore").read_text().split()
    link = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]["raw"]
    (source,) = json.loads(Path(f"{stem}_eeg.json").read_text())["Sources"]
    assert (out / link / source.removeprefix("bids:raw:")).is_file()

    before, events = written(), root / "sub-2/eeg/sub-2_task-rest_events.tsv"
    events.write_bytes(events.read_bytes().replace(b"cue", b"tone"))
    with (root / "participants.tsv").open("a") as file:
        file.write("sub-3\n")
    assert main(["clean", str(root), *options]) == 0
    assert [old == new for old, new in zip(before, written(), strict=True)] == [True, False]
    assert "sub-3" in (out / "participants.tsv").read_text()


def test_without_mne_bids_the_recording_is_still_read(root, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne_bids", None)
    with pytest.warns(UserWarning, match="pip install mne-bids"):
        assert io.read_recording(root / "sub-1/eeg/sub-1_task-rest_eeg.edf").n_times == 5000


def test_each_recording_is_listed_once(tmp_path):
    wanted = ["sub-1/eeg/sub-1_task-a_eeg.vhdr", "sub-1/meg/sub-1_task-a_split-01_meg.fif"]
    others = [
        *("dataset_description.json", "participants.tsv", "task-a_events.tsv"),
        *("sub-1/eeg/sub-1_task-a_eeg.eeg", "sub-1/meg/sub-1_task-a_split-02_meg.fif"),
        *("sub-1/meg/sub-1_acq-crosstalk_meg.fif", "sub-1/beh/sub-1_task-a_beh.tsv"),
        *("derivatives/x/sub-1/eeg/sub-1_task-a_eeg.edf", "sourcedata/a.xdf", "code/notes.txt"),
    ]
    for name in wanted + others:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("x")
    assert find_recordings([tmp_path], tmp_path / "out") == [tmp_path / name for name in wanted]
