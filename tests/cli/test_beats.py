import numpy as np
import pandas as pd
import pytest

import jaxssm
from jaxssm import simulate
from jaxssm.cli import main


@pytest.mark.slow
def test_a_table_becomes_beats_components_and_a_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    truth = simulate.bcg(40, seed=2)
    pd.DataFrame({"<b>mat</b>": truth.signal, "cushion": truth.noise}).to_csv(
        "bed.csv", index=False
    )
    command = ["beats", "bed.csv", "--sfreq", "200", "--out", "out"]

    assert main(command) == 2
    assert "--channel" in capsys.readouterr().err
    command += ["--channel", "<b>mat</b>"]
    assert main(command) == 0
    table = pd.read_csv("out/beats.csv")
    assert abs(len(table) - len(truth.beats)) <= 1
    np.testing.assert_allclose(table["time"], jaxssm.load("out").times, atol=1e-6)
    assert np.std(pd.read_csv("out/components.csv")["cardiac"] - truth.cardiac) < 0.3
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;b&gt;mat" in page and "<b>mat" not in page

    capsys.readouterr()
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    pd.DataFrame({"<b>mat</b>": np.zeros(8000)}).to_csv("bed.csv", index=False)
    assert main([*command, "--overwrite"]) == 0
    assert pd.read_csv("out/beats.csv").empty
    assert "No heartbeat" in capsys.readouterr().err
