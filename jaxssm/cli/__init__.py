"""The command line: arguments in, files out. Commands import JAX only when they run."""

import typer

from jaxssm.cli._beats import beats
from jaxssm.cli._classify import classify
from jaxssm.cli._clean import clean
from jaxssm.cli._dcm import dcm
from jaxssm.cli._decompose import decompose
from jaxssm.cli._demo import demo
from jaxssm.cli._shell import run
from jaxssm.cli._spindles import spindles

__all__ = ["main"]


def make_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback(help="State-space models for EEG, MEG and other biosignals.")(lambda: None)
    for command in (demo, decompose, clean, classify, spindles, beats, dcm):
        app.command()(command)
    return app


def main(arguments: list[str] | None = None) -> int:
    """Run the `jaxssm` command, and return its exit status."""
    return run(make_app(), arguments)
