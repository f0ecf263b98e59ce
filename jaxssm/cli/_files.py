"""The files that commands read and write."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def folders_for(
    files: Sequence[Path], out: Path, outputs: Iterable[str], overwrite: bool
) -> dict[Path, Path]:
    """Each file's folder, which is `out` itself for a lone one. All are checked before any work."""
    from jaxssm.io import check_readable, check_writable, folder_names

    named = zip(files, folder_names(files), strict=True)
    folders = {file: out / name if files[1:] else out for file, name in named}
    for file, folder in folders.items():
        check_readable(file)
        check_writable(folder, outputs, overwrite)
    return folders


def load_saved(path: Path, kind: type[T], command: str) -> T:
    from jaxssm import load

    if not isinstance(found := load(path), kind):
        raise ValueError(
            f"{path} holds a {type(found).__name__}. Give a model that jaxssm {command} saved."
        )
    return found
