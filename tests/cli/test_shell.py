import signal
import time

import pytest
import typer
from typer.main import get_command

import jaxssm
from jaxssm.cli import main, make_app
from jaxssm.cli._shell import run


def test_a_ctrl_c_that_lands_in_a_callback_still_stops_the_command():
    class Doomed:
        def __del__(self):
            raise KeyboardInterrupt

    def command():
        Doomed()
        for _ in range(500):
            time.sleep(0.01)

    app = typer.Typer()
    app.command()(command)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    try:
        assert run(app, []) == 130
    finally:
        signal.signal(signal.SIGINT, usual)


def test_the_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"jaxssm {jaxssm.__version__}\n"


@pytest.mark.parametrize("command", get_command(make_app()).commands)
def test_help_is_whole_in_a_terminal_of_80_columns(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert main([command, "--help"]) == 0
    shown = capsys.readouterr().out
    assert "--overwrite" in shown
    assert "…" not in shown and "<bool>" not in shown
