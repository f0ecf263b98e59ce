import pandas as pd
import pytest

from jaxssm.classify import RecordingClassifier
from jaxssm.classify.runs._report import contrasts
from jaxssm.cli import main
from tests.classify.simulated import MIXING, recording

pytestmark = pytest.mark.usefixtures("quick_compile")

TEXTS = "<b>$left", "=right$"
TRAIN = f"--window 0 1.5 --labels {','.join(TEXTS)}"


@pytest.fixture(autouse=True)
def _runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate("abc"):
        recording(seed, TEXTS).save(f"{name}_raw.fif", verbose="error")


def run(line):
    return main(["classify", *line.split()])


@pytest.mark.slow
def test_cross_validate_then_predict_with_the_saved_model(tmp_path, capsys):
    assert run(f"a_raw.fif b_raw.fif --out first {TRAIN}") == 0
    said = capsys.readouterr().out
    table = pd.read_csv("first/predictions.csv")
    right = table["annotation"] == table["predicted"]
    assert right.mean() > 0.9
    assert f"{right.mean():.1%} of 40 epochs" in said
    assert "leaving one run out" in said
    assert table["fold"].tolist() == [1] * 20 + [2] * 20
    confusion = pd.read_csv("first/confusion.csv", index_col=0)
    assert confusion.index.tolist() == ["<b>$left", "'=right$"]
    assert confusion.to_numpy().trace() == right.sum()
    assert "<b>$left" not in (tmp_path / "first/report.html").read_text(encoding="utf-8")

    alone = RecordingClassifier(TEXTS, window=(0, 1.5)).fit(recording(0, TEXTS))
    unseen = alone.predict(recording(1, TEXTS))["p(<b>$left)"]
    assert table["p(<b>$left)"][20:].tolist() == pytest.approx(unseen.tolist(), abs=1e-3)
    patterns, _ = contrasts(alone.classifier_, alone._training_trials(recording(0, TEXTS)))
    assert patterns[0] / patterns[0, 0] == pytest.approx(MIXING[:, 0], abs=0.3)

    assert run("c_raw.fif --out second --saved first") == 0
    new = pd.read_csv("second/predictions.csv")
    assert (new["annotation"] == new["predicted"]).mean() > 0.9
    assert "&lt;b&gt;$left" in (tmp_path / "second/report.html").read_text(encoding="utf-8")
    assert run("c_raw.fif --out second --saved first") == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Choose among the annotations '<b>$left', '=right$'"),
        ("--labels up,down", "Nothing in the recordings is marked 'up', 'down'"),
        (f"{TRAIN} --band 8 60", "under 50 Hz"),
        (f"{TRAIN} --window 2 1", "The window must end"),
        (f"{TRAIN} --window 40 41", "no usable epoch"),
        (f"{TRAIN} --channels C3,Oz", "has no channel 'Oz'"),
        (f"{TRAIN} a_raw.fif", "Give each run once"),
        (f"{TRAIN} absent.edf", "does not exist"),
        ("--saved b_raw.fif", "not a saved jaxssm result"),
        ("--saved first --band 8 12", "--band is fixed by the saved model"),
    ],
)
def test_mistakes_give_one_line_and_no_output(tmp_path, capsys, arguments, message):
    assert run(f"a_raw.fif --out out {arguments}") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()
