"""Output that appears whole or not at all, and replaces nothing unless told to."""

import contextlib
import errno
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SHORT_WRITE = re.compile(r"\d+ requested and \d+ written")  # NumPy's message has no number.
_SCRATCH = ".jaxssm-"


class _NoRoomError(OSError):
    def __init__(self, path: Path, cause: str) -> None:
        path = Path(*(part for part in path.parts if not part.startswith(_SCRATCH)))
        super().__init__(
            f"There is no room to write {path} ({cause}). Free some space, or choose another "
            "output path."
        )
        self.errno = errno.ENOSPC


def check_readable(path: PathLike) -> Path:
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty. Copy or export it again.")
    return path


def check_writable(folder: PathLike, names: Iterable[str], overwrite: bool) -> None:
    """Fail now, and not after the work, if these files cannot be written in `folder`."""
    folder, names = Path(folder), list(names)
    existing = _existing(folder)
    if not existing.is_dir():
        raise NotADirectoryError(f"{existing} is a file, not a folder. Choose another output path.")
    if not os.access(existing, os.W_OK):
        raise PermissionError(f"{existing} is not writable. Choose another output path.")
    _check_vacant(folder, names, overwrite)
    check_room(folder.joinpath(*names[:1]), 1)


def check_room(path: Path, size: int) -> None:
    disk = shutil.disk_usage(_existing(path.parent if path.is_file() else path))
    if disk.total and disk.free < size:  # Some remote file systems report no sizes.
        raise _NoRoomError(path, f"the disk has only {disk.free / 1e6:.3g} MB free")


def check_distinct(outputs: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """Fail if an output would replace an input, under any name, even when told to overwrite."""
    taken = {_identity(path) for path in inputs if path and path.is_file()}
    for output in outputs:
        if output.exists() and _identity(output) in taken:
            raise ValueError(f"{output} is a part of the input. Choose another output path.")


def _identity(path: Path) -> tuple[int, int | Path]:
    return (status := path.stat()).st_dev, status.st_ino or path.resolve()


def _existing(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if place.exists())


def _check_vacant(folder: Path, names: list[str], overwrite: bool) -> None:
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
    with contextlib.ExitStack() as stack:
        scratch = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory("", _SCRATCH, folder)))
            yield scratch
            files = sorted(scratch.iterdir())
            _check_vacant(folder, [file.name for file in files], overwrite)
            for file in files:
                with file.open("rb+") as handle:
                    os.fsync(handle.fileno())
        except OSError as error:
            full = error.errno in _NO_ROOM or _SHORT_WRITE.search(str(error))
            if not full or isinstance(error, _NoRoomError):
                raise
            # An error in writing names no file, but it was the last one to change.
            begun = scratch.iterdir() if scratch else []
            last = max(begun, key=lambda file: file.stat().st_mtime_ns, default=folder)
            raise _NoRoomError(
                Path(error.filename or last), error.strerror or str(error)
            ) from error
        for file in files:
            move_over(file, folder / file.name)


def move_over(file: Path, target: Path) -> None:
    """A file that is replaced hands on its permissions, and its owners if that is allowed."""
    if target.exists():
        old = target.stat()
        for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
            with contextlib.suppress(OSError):
                os.chown(file, owner, old.st_gid)
        with contextlib.suppress(OSError):  # Not every file system has modes.
            shutil.copymode(target, file)
    file.replace(target)


@contextlib.contextmanager
def output_file(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """A scratch file of the same name, which moves to `path` if the block ends without an error."""
    path = Path(path)
    check_writable(path.parent, [path.name], overwrite)
    with output_folder(path.parent, overwrite) as scratch:
        yield scratch / path.name


def write_json(path: Path, content: object) -> None:
    """For a file that is jaxssm's own, and so may be replaced."""
    with output_file(path, overwrite=True) as scratch:
        scratch.write_text(json.dumps(content, indent=2) + "\n")


@contextlib.contextmanager
def scratch_folder(folder: Path) -> Iterator[Path]:
    """An empty one of a known name, so that the next attempt clears what a killed one left."""
    shutil.rmtree(folder, ignore_errors=True)
    try:
        folder.mkdir(parents=True)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
