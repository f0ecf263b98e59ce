import numpy as np
import pandas as pd
import pytest

from jaxssm.cli import main
from tests.workflows.spindles.quick import f1, night

NAMES = ["<b>left</b>", "=$right$"]


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, **options):
    eeg, truth = night(**options)
    pd.DataFrame(eeg.T, columns=NAMES).to_csv(name, index=False, float_format="%.3f")
    return truth


def run(line):
    return main(["spindles", "--sfreq", "100", "--effort", "0.1", *line.split()])


@pytest.mark.slow
def test_train_then_apply_the_saved_model(tmp_path, capsys):
    marks = write("a.csv")
    np.savetxt("labels.txt", marks, header="[vis1_Spindles/C3-A1]", comments="")
    assert run("a.csv --out first --labels labels.txt --scored-until 240") == 0
    assert f"learnt from {np.sum(marks[:, 0] < 240)} labelled" in capsys.readouterr().out
    page = (tmp_path / "first/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;left" in page
    assert "<b>left" not in page
    assert "The chains have not mixed" in page

    truth = write("b.csv", seed=1)
    assert run("b.csv --out second --saved first") == 0
    events = pd.read_csv("second/spindles.csv")
    assert f1(events, truth) > 0.9
    assert set(events["amplitude_unit"]) == {"uV"}
    assert events["amplitude"].median() == pytest.approx(35, rel=0.25)
    assert set(events["channel"]) == {"<b>left</b>", "'=$right$"}
    assert run("b.csv --out second") == 2
    assert "--overwrite" in capsys.readouterr().err


def test_no_spindles_give_a_table_with_no_rows(tmp_path, capsys):
    write("a.csv", density=0)
    assert run("a.csv --out out") == 0
    assert "0 spindles" in capsys.readouterr().out
    assert pd.read_csv("out/spindles.csv").columns[:3].tolist() == [
        "onset",
        "duration",
        "probability",
    ]
    assert sorted(file.name for file in (tmp_path / "out").iterdir()) == [
        "report.html",
        "spindles.csv",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--labels late.txt", "outside the recording"),
        ("--sfreq 20", "too low for the band"),
        ("--band 16 11", "band must be two frequencies"),
        ("--channels Cz", "no channel 'Cz'"),
        ("--stages N2", "needs --hypnogram"),
        ("--saved late.txt", "not a saved jaxssm result"),
    ],
)
def test_mistakes_give_one_line_and_no_output(tmp_path, capsys, arguments, message):
    write("a.csv")
    (tmp_path / "late.txt").write_text("onset,duration\n10,1\n400,1\n")
    assert run(f"a.csv --out out {arguments}") == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()
