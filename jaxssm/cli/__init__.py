"""The command line: arguments in, files out. Commands import JAX only when they run."""

import importlib
import importlib.util

import typer

from jaxssm.cli._shell import run

__all__ = ["main"]

_COMMANDS = ("demo", "decompose", "clean", "classify", "spindles")


def main(arguments: list[str] | None = None) -> int:
    """Run the `jaxssm` command, and return its exit status."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback(help="State-space models for EEG, MEG and other biosignals.")(lambda: None)
    for name in _COMMANDS:
        if importlib.util.find_spec(f"jaxssm.cli._{name}"):
            app.command(name)(getattr(importlib.import_module(f"jaxssm.cli._{name}"), name))
    return run(app, arguments)
