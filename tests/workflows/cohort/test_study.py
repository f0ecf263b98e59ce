"""`jaxssm clean` on a plain folder."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxssm
from jaxssm import io, simulate
from jaxssm.cli import main
from jaxssm.workflows.cohort._listing import fingerprint
from tests.workflows.cohort.studies import NAMES, cleaned, command, make_study, stamps

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.filterwarnings("ignore:Estim")]

FIRST, SECOND = NAMES


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = make_study(tmp_path_factory.mktemp("study"))
    (folder / "in/broken.edf").write_text("not a recording")
    assert main(command(folder)) == 1
    return folder


@pytest.fixture
def study(original, tmp_path):
    """A copy of the cleaned study, without its broken file."""
    copy = shutil.copytree(original, tmp_path / "copy")
    (copy / "in/broken.edf").unlink()
    return copy


def quality(study):
    return pd.read_csv(study / "out/quality.tsv", sep="\t", index_col=0, keep_default_na=False)


def redone(study, *more, status=0):
    before = stamps(study)
    assert main(command(study, *more)) == status
    return {name for name, times in stamps(study).items() if times != before.get(name)}


def forbid_fits(monkeypatch):
    monkeypatch.setattr("jaxssm.workflows.decomposition.fit_to_clean", None)


def test_each_recording_gets_its_files_and_its_row(original):
    table, out = quality(original), original / "out"
    assert table.verdict.to_dict() == {FIRST: "good", "broken": "failed", SECOND: "check"}
    assert "damaged" in table.reason["broken"] and table.bad_channels[SECOND] == "C3,P4"
    assert f"./{SECOND}/report.html" in (out / "report.html").read_text()
    methods = (out / "methods.md").read_text()
    assert "2 recordings (19 channels, 125 Hz, 20 s)" in methods and "1.0 ± 1.4 channels" in methods
    assert "1 recording could not" in methods and jaxssm.__version__ in methods

    found, source = jaxssm.load(out / SECOND), original / f"in/{SECOND}.fif"
    expected = found.apply(source, "artefacts").get_data()
    np.testing.assert_allclose(cleaned(original, SECOND), expected, atol=1e-12)
    assert float(table.blinks_per_minute[SECOND]) == found.quality["blinks_per_minute"] > 0
    marks = pd.read_csv(out / SECOND / "annotations.tsv", sep="\t").query("trial_type == 'eye'")
    eyes = found.annotations.description == "eye"
    np.testing.assert_allclose(marks.onset, found.annotations.onset[eyes])
    repairs = pd.read_csv(out / SECOND / "repairs.tsv", sep="\t").query("duration == 20")
    assert repairs[["name", "status"]].to_numpy().tolist() == [
        ["C3", "repaired"],
        ["P4", "repaired"],
    ]
    record = json.loads((out / SECOND / "provenance.json").read_text())
    assert "--remove artefacts" in record["command"] and record["settings"]["strength"] == 1
    assert record["versions"]["numpy"] == np.__version__


def test_only_what_changed_is_done_again(study):
    assert redone(study, "--remove", "artifacts", "--strength", "1") == set()
    assert "broken" not in quality(study).index
    (notes := study / "out" / FIRST / "notes.txt").write_text("mine")
    raw, old = io.read_recording(file := study / f"in/{FIRST}.fif"), cleaned(study, FIRST)
    raw[0, 1250] = 1e-5
    raw.save(file, overwrite=True, verbose="error")
    assert redone(study) == {FIRST} and notes.read_text() == "mine"
    assert not np.array_equal(cleaned(study, FIRST), old)
    assert redone(study, "--strength", "2") == {*NAMES}
    assert "strength of cleaning was set to 2" in (study / "out/methods.md").read_text()


def test_a_lost_file_is_made_again_from_the_saved_model(study, monkeypatch):
    forbid_fits(monkeypatch)
    (study / "out" / SECOND / "report.html").unlink()
    assert redone(study) == {SECOND} and (study / "out" / SECOND / "report.html").exists()


def test_a_file_that_the_user_made_or_changed_is_not_replaced(study):
    (edited := study / "out" / FIRST / "annotations.tsv").write_text("mine")
    (study / "out" / SECOND / "provenance.json").unlink()
    assert redone(study, "--seed", "1", status=1) == set() and edited.read_text() == "mine"
    reasons = quality(study).reason
    assert "was changed after" in reasons[FIRST] and "--overwrite" in reasons[SECOND]
    assert redone(study, "--overwrite") == {*NAMES} and edited.read_text() != "mine"


def test_a_run_that_is_cut_short_while_it_moves_its_files_resumes(study, monkeypatch):
    def move_once(file, target):
        monkeypatch.setattr(io, "move_over", interrupt)
        move(file, target)

    def interrupt(*_):
        raise KeyboardInterrupt

    move = io.move_over
    monkeypatch.setattr(io, "move_over", move_once)
    assert redone(study, "--remove", "mains", status=130) == {FIRST}
    monkeypatch.setattr(io, "move_over", move)
    assert redone(study) == {FIRST}
    expected = jaxssm.load(study / "out" / FIRST).apply(study / f"in/{FIRST}.fif", "artefacts")
    np.testing.assert_allclose(cleaned(study, FIRST), expected.get_data(), atol=1e-12)


def write_choices(study, name, **choices):
    (file := study / "choices.json").write_text(json.dumps({"recordings": {name: choices}}))
    return "--choices", str(file)


def test_choices_apply_to_the_saved_model_and_last(study, monkeypatch, capsys):
    forbid_fits(monkeypatch)
    found, source = jaxssm.load(study / "out" / FIRST), study / f"in/{FIRST}.fif"
    eyes = [n for n, kind in enumerate(found.kinds) if kind == "eye"]
    before, chosen = cleaned(study, FIRST), write_choices(study, FIRST, keep=eyes)
    assert redone(study, *chosen) == {FIRST} and redone(study, *chosen) == redone(study) == set()
    raw, kept = io.read_recording(source).get_data(), cleaned(study, FIRST)
    assert np.abs(raw - kept)[0].max() < 0.5 * np.abs(raw - before)[0].max()
    assert "corrected by hand in 1 of them" in (study / "out/methods.md").read_text()
    alone = ["clean", str(source), "--saved", str(study / "out" / FIRST), "--remove", "artefacts"]
    assert main([*alone, *chosen, "--out", str(study / "one_raw.fif")]) == 0
    np.testing.assert_array_equal(io.read_recording(study / "one_raw.fif").get_data(), kept)

    assert redone(study, *write_choices(study, SECOND, bad_channels=["O1"])) == {SECOND}
    assert quality(study).bad_channels[SECOND] == "C3,P4,O1"
    assert redone(study, *write_choices(study, FIRST)) == {FIRST}
    np.testing.assert_array_equal(cleaned(study, FIRST), before)


def test_choices_do_not_outlive_their_fit(study, capsys):
    chosen = write_choices(study, FIRST, keep=[0])
    assert redone(study, *chosen) == {FIRST}
    shutil.copy(study / f"in/{SECOND}.fif", study / f"in/{FIRST}.fif")
    assert redone(study, *chosen, status=2) == set()
    assert redone(study) == {FIRST} and "are dropped" in capsys.readouterr().err
    np.testing.assert_array_equal(cleaned(study, FIRST), cleaned(study, SECOND))


@pytest.mark.parametrize(
    ("more", "choices", "message"),
    [
        ("--out in", None, "holds the recordings"),
        ("--out new.fif", None, "must be a folder too"),
        ("--out mine", None, "methods.md exists"),
        ("--report mine/methods.md --overwrite", None, "a file of its own"),
        ("--strength 99", None, "strength must be"),
        ("--saved mine/methods.md", None, "damaged"),
        ("--jobs 2 --scheduler tcp://127.0.0.1:1", None, "Leave out --jobs"),
        ("", {"name": "nobody"}, "not among these recordings"),
        ("", {"name": FIRST, "keep": [99]}, "the source '99'"),
        ("--remove eye", {"name": FIRST}, "Add --choices to the same command"),
    ],
)
def test_a_mistake_touches_nothing(study, monkeypatch, capsys, more, choices, message):
    def contents():
        return {file: file.stat().st_mtime_ns for file in study.rglob("*")}

    monkeypatch.chdir(study)
    (study / "mine").mkdir()
    (study / "mine/methods.md").write_text("mine")
    chosen = write_choices(study, **choices) if choices else ()
    before = contents()
    assert main(command(study, *more.split(), *chosen)) == 2
    assert message in capsys.readouterr().err and contents() == before


def test_the_page_can_also_go_elsewhere(study):
    for _ in range(2):
        assert redone(study, "--report", str(study / "page.html")) == set()
    assert f"out/{SECOND}/report.html" in (study / "page.html").read_text()


@pytest.mark.filterwarnings("ignore:.*cannot hold")
@pytest.mark.parametrize("part", ["a.edf", "a.eeg", "a_raw-1.fif", "a_split-02_meg.fif"])
def test_one_byte_in_the_middle_of_any_part_changes_the_fingerprint(tmp_path, part):
    raw = simulate.eeg(seconds=120).to_raw()
    if part.endswith(".fif"):
        name, naming = ("a_meg.fif", "bids") if "split" in part else ("a_raw.fif", "neuromag")
        file, *_ = raw.save(tmp_path / name, split_size="2MB", split_naming=naming, verbose="error")
    else:
        io.write_recording(raw, file := tmp_path / part.replace(".eeg", ".vhdr"))
    before, content = fingerprint(file), bytearray((tmp_path / part).read_bytes())
    content[len(content) // 2] ^= 1
    (tmp_path / part).write_bytes(content)
    assert fingerprint(file) != before
