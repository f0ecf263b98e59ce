import json
import shutil
import signal
import time

import numpy as np
import pandas as pd
import pytest

import jaxssm
from jaxssm import Status, factorial, simulate
from jaxssm.cli import main
from jaxssm.io import folder_names
from jaxssm.workflows.cohort._listing import find_recordings
from jaxssm.workflows.decomposition import Options, prepare
from jaxssm.workflows.decomposition.output import FILES
from tests.workflows.cohort import hosts

pytestmark = pytest.mark.usefixtures("quick_compile")

RECORDINGS = [hosts.subject(n, steps).T for n, steps in enumerate((700, 1000, 850))]
NAMES = ["<b>&first", "second", "third"]
LISTED = [[6], [21]]


def many(recordings, **options):
    return jaxssm.decompose_many(recordings, 100, LISTED, **options)


@pytest.fixture(scope="module")
def singles():
    return [jaxssm.decompose(data, 100, LISTED) for data in RECORDINGS]


def test_each_result_is_that_of_a_single_fit_whatever_its_neighbours(singles, monkeypatch):
    monkeypatch.setattr(factorial._fit, "step", None)  # Nothing may be traced again.
    given = [RECORDINGS[2], np.zeros((3, 500)), RECORDINGS[0], "absent.edf", RECORDINGS[0][:, :900]]
    with pytest.warns(UserWarning, match="Recording 1: Every sample is flat|absent.edf"):
        third, flat, first, absent, _ = many(given)
    np.testing.assert_array_equal(first.sources, singles[0].sources)
    np.testing.assert_array_equal(third.elbo, singles[2].elbo)
    assert first and not flat and flat.status == Status.FAILED and "not exist" in absent.reason
    with pytest.raises(AttributeError, match="failed, so it has no sources: Every sample"):
        _ = flat.sources


def test_the_batch_size_changes_nothing_on_a_cpu(singles):
    for found, single in zip(many(RECORDINGS, batch_size=2), singles, strict=True):
        np.testing.assert_array_equal(found.sources, single.sources)


@pytest.mark.slow
def test_an_accelerator_fits_a_batch_under_vmap_if_the_budget_allows(monkeypatch):
    cohort = [simulate.eeg(n, 125, channels=4, blinks=30, seed=n).data for n in (11, 12)]
    singles = [jaxssm.decompose(data, 125) for data in cohort]
    monkeypatch.setattr("jaxssm.workflows.cohort._batches._ONE_AT_A_TIME", ())
    said = []
    batch = jaxssm.decompose_many(cohort, 125, progress=said.append)
    assert not any("Fitting" in line for line in said)  # Only a fit on its own says so.
    for found, single in zip(batch, singles, strict=True):
        assert found.kinds == single.kinds
        np.testing.assert_allclose(found.elbo[:5], single.elbo[:5], rtol=1e-7)
        np.testing.assert_allclose(found.sources, single.sources, atol=0.02)

    needed = prepare(cohort[1], 125, Options.of({})).memory
    jaxssm.decompose_many(cohort, 125, memory=1.5e-9 * needed, progress=said.append)
    assert sum("Fitting" in line for line in said) == 2


def test_a_recording_over_the_budget_fails():
    with pytest.warns(UserWarning, match="the budget is 1e-05 GB"):
        assert not any(many(RECORDINGS, memory=1e-5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: many(RECORDINGS[0]), "must be a list"),
        (lambda: many(RECORDINGS, model="ica"), "model must be one of"),
        (lambda: many(RECORDINGS, memory=0), "positive number of gigabytes"),
        (lambda: jaxssm.decompose_many(RECORDINGS, [100]), "1 rates for 3 recordings"),
    ],
)
def test_a_mistake_that_concerns_all_recordings_raises(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_folder_gives_each_recording_once_under_its_own_name(tmp_path):
    kept = ["a/x.edf", "b/X.edf", "b/y.vhdr", "c.fif", "report.html.csv"]
    others = [
        "b/y.eeg",
        "b/y.vmrk",
        "c-1.fif",
        "README.txt",
        "sub-1_events.tsv",
        "out/x/sources.csv",
    ]
    for name in kept + others:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    files = find_recordings([tmp_path, tmp_path / "a/../c.fif"], tmp_path / "out")
    assert files == [tmp_path / name for name in kept]
    assert folder_names(files, ["report.html"]) == ["a_x", "b_X", "y", "c", kept[-1]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    (folder / "in").mkdir()
    for name, data in zip(NAMES, RECORDINGS, strict=True):
        np.save(folder / "in" / name, data.T)
    (folder / "in/broken.edf").write_text("not a recording")
    assert main(hosts.arguments(folder, str(folder / "out"))) == 1
    return folder


def stamps(folder):
    return {file: file.stat().st_mtime_ns for file in folder.glob("[!.]*/*")}


def test_the_command_writes_a_table_and_a_page_and_keeps_what_is_done(folder, capsys):
    table = pd.read_csv(folder / "out/summary.csv", index_col=0)
    assert table.status.to_dict() == dict.fromkeys(NAMES, "converged") | {"broken": "failed"}
    np.testing.assert_allclose(table.seconds[NAMES], [7, 10, 8.5])
    page = (folder / "out/report.html").read_text()
    assert '"./%3Cb%3E%26first/report.html">&lt;b&gt;&amp;first<' in page and "damaged" in page

    before, command = stamps(folder / "out"), hosts.arguments(folder, str(folder / "out"))
    assert main(command) == 1 and "3 of 4 recordings are done already" in capsys.readouterr().err
    assert main([*command, "--seed", "1"]) == 2 and "another --seed" in capsys.readouterr().err
    assert stamps(folder / "out") == before


def test_a_changed_recording_is_not_taken_for_done(folder, tmp_path, capsys):
    copy = shutil.copytree(folder, tmp_path / "copy")
    np.save(copy / "in/second", RECORDINGS[0].T)
    (copy / "out/second/notes.txt").write_text("mine")
    command = hosts.arguments(copy, str(copy / "out"))
    assert main(command) == 2 and "other data than" in capsys.readouterr().err
    (copy / "in/broken.edf").unlink()
    assert main([*command, "--overwrite"]) == 0
    assert jaxssm.load(copy / "out/second").sources.shape[1] == 700
    assert (copy / "out/second/notes.txt").read_text() == "mine"


def assert_same_cohort(folder, name):
    assert {path.name for path in (folder / name).iterdir()} == {
        path.name for path in (folder / "out").iterdir()
    }
    for each in NAMES:
        ours, usual = (jaxssm.load(folder / out / each) for out in (name, "out"))
        np.testing.assert_allclose(ours.sources, usual.sources, atol=1e-6)
    assert "damaged" in (folder / name / "summary.csv").read_text()


@pytest.mark.slow
def test_eight_devices_give_the_same_cohort_and_a_kill_loses_nothing(folder):
    out = folder / "command"
    process = hosts.launch(folder, "command", devices=8)
    while not (stamps(out) and list(out.glob(".partial-*"))) and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    finished = stamps(out)
    assert len(finished) in (len(FILES), 2 * len(FILES))
    assert main(hosts.arguments(folder, str(out))) == 1
    assert finished.items() < stamps(out).items()
    assert_same_cohort(folder, "command")
    shutil.rmtree(out)


@pytest.mark.slow
def test_two_hosts_give_the_same_cohort(folder):
    assert hosts.on_two_hosts(folder, "command") == [0, 1]  # The second has the broken file.
    assert_same_cohort(folder, "command")
    assert json.loads((folder / "command/cohort.json").read_text())["sources"] == "6,21"
    shutil.rmtree(folder / "command")


def test_a_task_does_its_share_though_the_other_never_answers(folder, tmp_path, monkeypatch):
    def statuses_after(task):
        monkeypatch.setenv("SLURM_PROCID", task)
        main([*hosts.arguments(folder, str(tmp_path)), "--slurm"])
        return pd.read_csv(tmp_path / "summary.csv").status.tolist()

    monkeypatch.setenv("SLURM_STEP_NODELIST", "127.0.0.1")
    monkeypatch.setenv("SLURM_NTASKS", "2")
    assert statuses_after("1") == ["failed", "failed", "failed", "converged"]
    assert statuses_after("0") == ["converged", "failed", "converged", "converged"]
    assert "damaged" in (tmp_path / "summary.csv").read_text()


@pytest.mark.slow
def test_two_jobs_give_the_same_cohort(folder, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    shutil.rmtree(shutil.copytree(folder / "out", folder / "jobs") / "second")
    assert main([*hosts.arguments(folder, str(folder / "jobs")), "--jobs", "2"]) == 1
    assert_same_cohort(folder, "jobs")
