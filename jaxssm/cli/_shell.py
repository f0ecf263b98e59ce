"""What all commands share: options, messages and progress."""

import atexit
import contextlib
import functools
import gc
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

Folders = Annotated[Path, typer.Option(help="The results' folder. Several get a subfolder each.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The seed of every random choice.")]

_SOME_FAILED, _USER_ERROR = 1, 2
_NO_MEMORY = re.compile(
    "Unable to allocate|RESOURCE_EXHAUSTED|bad_alloc|Cannot allocate memory|start new thread"
    "|failed to map segment"
)


def files_of(text: str) -> Any:
    return typer.Argument(metavar="FILE...", help=text)


def with_room(command: Callable[..., None]) -> Callable[..., None]:
    """The command, which starts only if JAX can, and says what to do if memory runs out later."""

    @functools.wraps(command)
    def checked(**arguments: Any) -> None:
        from jaxssm._memory import check_room, memory_limit
        from jaxssm._processes import process_context

        check_room(0, "Even for a short recording, jaxssm")
        if arguments.get("jobs", 1) > 1 and not arguments.get("scheduler"):
            process_context()  # The workers' imports then run beside the command's own.
        try:
            command(**arguments)
        except Exception as error:
            bare = isinstance(error, MemoryError) and not str(error)
            if not (bare or _NO_MEMORY.search(str(error))):
                raise
            raise MemoryError(
                f"The memory ran out, with a limit of {memory_limit() / 1e9:.3g} GB. Allow more, "
                "or give fewer channels or a shorter recording."
            ) from error

    return checked


def run(app: typer.Typer, arguments: list[str] | None) -> int:
    """Run a command. A user's mistake gives one line and exit status 2."""
    with warnings.catch_warnings(), _interrupts_kept(), _rare_collections():
        warnings.showwarning = lambda message, *_, **__: complain("warning", message)
        try:
            return app(arguments, prog_name="jaxssm", standalone_mode=False) or 0
        except typer.Abort:
            return 130
        except (ValueError, OSError, MemoryError, FloatingPointError) as error:
            complain("error", error)
        except Exception as error:
            if not hasattr(error, "format_message"):  # Typer's usage errors have no public class.
                raise
            if message := error.format_message():
                complain("error", f"{message.rstrip('.')}. See --help.")
    return _USER_ERROR


@contextlib.contextmanager
def _interrupts_kept() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in a clean-up callback, as JAX has many. Send it again."""

    def hook(lost: "sys.UnraisableHookArgs") -> None:
        if lost.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
        else:
            usual(lost)

    usual, sys.unraisablehook = sys.unraisablehook, hook
    try:
        yield
    finally:
        sys.unraisablehook = usual


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """Imports and tracing make many objects that last, which Python would search time and again."""
    atexit.register(gc.freeze)  # The search at exit would take a second.
    usual = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {_printable(' '.join(str(message).split()))}", file=sys.stderr)


def say(text: str) -> None:
    """Print a result, as it is."""
    print("\n".join(map(_printable, text.splitlines())))


def say_line(text: str) -> None:
    say(" ".join(text.splitlines()))


def end_with(failures: Mapping[str, str], summary: str) -> None:
    """Tell how a command on many recordings went. If any failed, its status is 1."""
    for name, reason in failures.items():
        complain("error", f"{name}: {reason}")
    say(summary)
    if failures:
        raise typer.Exit(_SOME_FAILED)


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


@contextlib.contextmanager
def progress_line() -> Iterator[Callable[[str], None]]:
    """A function that shows what is happening: a live line on a terminal, else a line each."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda text: print(_printable(text), file=sys.stderr, flush=True)
        return
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=True) as display:
        task = display.add_task("Starting")
        yield lambda text: display.update(task, description=_printable(text))
