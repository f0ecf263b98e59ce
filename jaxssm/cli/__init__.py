"""The command line: arguments in, files out. Commands import JAX only when they run."""

from typing import Annotated

import typer

import jaxssm
from jaxssm.cli._beats import beats
from jaxssm.cli._classify import classify
from jaxssm.cli._clean import clean
from jaxssm.cli._dcm import dcm
from jaxssm.cli._decompose import decompose
from jaxssm.cli._demo import demo
from jaxssm.cli._shell import run, say, with_room
from jaxssm.cli._spindles import spindles

__all__ = ["main"]


def _show_version(asked: bool) -> None:
    if asked:
        say(f"jaxssm {jaxssm.__version__}")
        raise typer.Exit


_VERSION = typer.Option(
    "--version", callback=_show_version, is_eager=True, help="Show the version."
)


def _top(version: Annotated[bool, _VERSION] = False) -> None:
    """State-space models for EEG, MEG and other biosignals."""


def make_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_top)
    for command in (demo, decompose, clean, classify, spindles, beats, dcm):
        app.command()(with_room(command))
    return app


def main(arguments: list[str] | None = None) -> int:
    """Run the `jaxssm` command, and return its exit status."""
    return run(make_app(), arguments)
