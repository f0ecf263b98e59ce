"""Output that appears whole or not at all, and replaces nothing unless told to."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_readable(path: PathLike) -> Path:
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty. Copy or export it again.")
    return path


def check_writable(folder: PathLike, names: Iterable[str], overwrite: bool) -> None:
    """Fail now, and not after the work, if these files cannot be written in `folder`."""
    folder = Path(folder)
    existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"{existing} is a file, not a folder. Choose another output path.")
    if not os.access(existing, os.W_OK):
        raise PermissionError(f"{existing} is not writable. Choose another output path.")
    for path in (folder / name for name in names):
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Give the path of a file.")
        if path.exists() and not overwrite:
            raise FileExistsError(
                f"{path} exists. Choose another path, or replace it with --overwrite "
                "(overwrite=True in Python)."
            )


@contextlib.contextmanager
def output_folder(folder: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """A scratch folder, whose files move to `folder` if the block ends without an error."""
    folder = Path(folder)
    check_writable(folder, [], overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".jaxssm-", dir=folder) as scratch:
        yield Path(scratch)
        files = sorted(Path(scratch).iterdir())
        check_writable(folder, [file.name for file in files], overwrite)
        for file in files:
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
        for file in files:
            file.replace(folder / file.name)


@contextlib.contextmanager
def output_file(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """A scratch file of the same name, which moves to `path` if the block ends without an error."""
    path = Path(path)
    check_writable(path.parent, [path.name], overwrite)
    with output_folder(path.parent, overwrite) as scratch:
        yield scratch / path.name
