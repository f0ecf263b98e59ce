from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import jaxssm
from jaxssm.cli import main
from tests.dcm.common import CAPACITY, groups

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, study, delay=1.0):
    regions = np.array(["<b>V1</b>", "=V5"], object)
    model = {
        **{field: getattr(study, field).astype(float) for field in "abc"},
        "U": {"u": study.u, "dt": study.tr / 16},
        "Y": {"y": study.y, "dt": study.tr, "name": regions},
        "delays": [delay] * 2,
    }
    Path(path).parent.mkdir(exist_ok=True)
    scipy.io.savemat(path, {"DCM": model})
    return path


def test_models_of_one_subject_are_fitted_and_compared(capsys):
    study = groups().studies[1]
    files = write("right.mat", study), write("late.mat", study, 2.0)
    command = ["dcm", *files, "--scheme", "converged", "--out", "out"]
    assert main(command) == 0
    assert "right is the best model" in capsys.readouterr().out
    assert pd.read_csv("out/comparison.csv")["model"].tolist() == ["right", "late"]
    table = pd.read_csv("out/right/connections.csv")
    np.testing.assert_allclose(table["mean"], jaxssm.load("out/right").mean, atol=1e-8)
    assert "'=V5" in set(table["target"])
    page = Path("out/right/report.html").read_text()
    assert "&lt;b&gt;V1" in page and "<b>V1" not in page
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.slow
def test_subjects_in_their_own_folders_are_clustered():
    files = [write(f"{study.name}/DCM.mat", study) for study in groups().studies]
    assert main(["dcm", *files, "--cluster", "--max-clusters", str(CAPACITY), "--out", "out"]) == 0
    table = pd.read_csv("out/assignments.csv")
    assert table["subject"][0] == "sub-01_DCM"
    np.testing.assert_array_equal(table["cluster"] != table["cluster"][0], groups().labels)
    assert len(pd.read_csv("out/clusters.csv")) == 2 * 16


def test_a_table_needs_its_experiment_and_whole_scans(capsys):
    series = pd.DataFrame(groups().studies[1].y.copy(), columns=["V1", "V5"])
    series.loc[9, "V1"] = np.nan
    series.to_csv("sub-03.csv", index=False)
    Path("events.tsv").write_text("onset\tduration\ttrial_type\n10\t20\tTask\n60\t20\tTask\n")
    command = ["dcm", "sub-03.csv", "--out", "out"]
    assert main(command) == 2
    assert "needs --events, --tr and --connections" in capsys.readouterr().err
    assert main([*command, "--events", "events.tsv", "--tr", "2", "--connections", "Task->V1"]) == 2
    assert "In sub-03, y holds NaN or infinity, first in scan 10" in capsys.readouterr().err
    assert not Path("out").exists()
