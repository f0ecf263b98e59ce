"""How every command reads its recordings and saved models, and checks its folders."""

import dataclasses
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from jaxssm.cli._shell import say_line

if TYPE_CHECKING:
    import mne

Rate = Annotated[
    float | None,
    typer.Option(metavar="HZ", help="The sampling rate, for a table that does not give it."),
]
Types = Annotated[
    str | None,
    typer.Option(
        metavar="NAME=TYPE,...",
        help="Correct what a signal was taken for, as in AUX*=eeg,10=marker. NAME may be a "
        "column's number. TYPE is eeg, eog, ecg, emg, misc, marker, time or skip.",
    ),
]
Part = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The stream, sheet or variable of an XDF, .xlsx or .mat file."
    ),
]
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Reader:
    """Reads a file, and says what it took as what."""

    sfreq: float | None
    types: str | None
    part: str | None

    def __call__(self, file: Path, to_fit: bool = False) -> "mne.io.BaseRaw":
        from jaxssm import io

        raw = self.quietly(file, to_fit)
        say_line(f"{file.name}: {io.summary_of(raw)}")
        return raw

    def quietly(self, file: Path, to_fit: bool = False) -> "mne.io.BaseRaw":
        """If all of it is `to_fit`, there must be memory for that too."""
        from jaxssm import io

        if to_fit:
            from jaxssm.workflows.decomposition import bytes_to_fit

        entries = [entry.rpartition("=") for entry in io.split_names([self.types or ""])]
        if not all(name.strip() and kind for name, _, kind in entries):
            raise ValueError(f"--types cannot read {self.types!r}. Write as in AUX=eeg,10=marker.")
        types = {name.strip(): kind.strip() for name, _, kind in entries}
        return io.read_for(bytes_to_fit if to_fit else None, file, self.sfreq, types, self.part)

    def cleaning(self, file: Path, saved: Path | None, **more: object) -> str:
        """The command that reads `file` in the same way, and cleans it."""
        flags = vars(self) | {"saved": saved} | more | {"out": f"{file.stem}-clean_raw.fif"}
        return command_line(file, flags)


def command_line(file: Path, flags: dict[str, object]) -> str:
    """Of `jaxssm clean`. A flag that is None or False is left out, and True stands alone."""
    words = ["jaxssm", "clean", str(file)]
    for key, value in flags.items():
        if value is not None and value is not False:
            words += [f"--{key.replace('_', '-')}", *([] if value is True else [str(value)])]
    return shlex.join(words)


def folders_for(
    files: Sequence[Path], out: Path, outputs: Sequence[str], overwrite: bool, *more: Path | None
) -> dict[Path, Path]:
    """Each file's folder, which is `out` itself for a lone one. All are checked before any work."""
    from jaxssm.io import check_distinct, check_readable, check_writable, folder_names

    named = zip(files, folder_names(files), strict=True)
    folders = {file: out / name if files[1:] else out for file, name in named}
    for file, folder in folders.items():
        check_readable(file)
        check_writable(folder, outputs, overwrite)
        check_distinct([folder / name for name in outputs], [*files, *more])
    return folders


def load_saved(path: Path, kind: type[T], command: str) -> T:
    from jaxssm import load

    if not isinstance(found := load(path), kind):
        raise ValueError(f"{path} holds a {type(found).__name__}. Give one from jaxssm {command}.")
    return found
