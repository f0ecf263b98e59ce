import signal
import time

import typer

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
