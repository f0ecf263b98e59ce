"""The folder of compiled programs, which is kept whole and small."""

import contextlib
import functools
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from jax._src import compilation_cache

_MOST_BYTES = 500e6
_LOOK_BACK = 2  # seconds, since a file system's clock is coarse
_LONGEST_WAIT = 30  # seconds, in case the other process is suspended
_PATIENCE = 100  # Sweeps take no more than a hundredth of the time.

_next_sweep: dict[Path, float] = {}


def cache_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxssm"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # The second is for a user without a home.
        return None
    return folder if os.access(folder, os.W_OK) else None


@contextlib.contextmanager
def first_or_after(entry: str) -> Iterator[None]:
    """If another process is making this entry, wait for it. Workers all need the same ones."""
    deadline, place = time.monotonic() + _LONGEST_WAIT, zlib.crc32(entry.encode()) // 2
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):  # Not every system has locks.
            import fcntl

            def lock(how: int) -> bool:
                with contextlib.suppress(BlockingIOError, PermissionError):
                    fcntl.lockf(file, how | fcntl.LOCK_NB, 1, place)
                    return True
                return False

            file = _lock_file(cache_folder())
            if lock(fcntl.LOCK_EX):
                stack.callback(fcntl.lockf, file, fcntl.LOCK_UN, 1, place)
            else:
                while not lock(fcntl.LOCK_SH) and time.monotonic() < deadline:
                    time.sleep(0.03)
                fcntl.lockf(file, fcntl.LOCK_UN, 1, place)
        yield


@functools.cache
def _lock_file(folder: Path | None) -> int:
    """It stays open, since closing it would release all of this process's locks."""
    if folder is None:
        raise FileNotFoundError
    return os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)


def sweep(folder: Path) -> None:
    """Delete the entries used least lately, and the damaged ones, which JAX would never replace."""
    if time.monotonic() < _next_sweep.get(folder, 0):
        return
    began, stamp, entries = time.monotonic(), folder / "checked", {}
    for file in (*folder.glob("*-cache"), *folder.glob("*.stage")):
        with contextlib.suppress(OSError):  # Another process may be sweeping too.
            entries[file] = file.stat()
    _next_sweep[folder] = began + _PATIENCE * (time.monotonic() - began)
    with contextlib.suppress(OSError):
        now, checked, total = time.time(), stamp.stat().st_mtime if stamp.exists() else 0, 0
        for file in sorted(entries, key=lambda x: -max(entries[x].st_atime, entries[x].st_mtime)):
            size, changed = entries[file].st_size, entries[file].st_ctime >= checked
            if total + size > _MOST_BYTES or (changed and not _is_whole(file)):
                file.unlink(missing_ok=True)
            else:
                total += size
        stamp.touch()
        os.utime(stamp, (now, now - _LOOK_BACK))


def _is_whole(file: Path) -> bool:
    if file.suffix == ".stage":  # It is checked when it is used.
        return True
    try:
        # JAX chooses among compressors, and has no public way to say which.
        return bool(getattr(compilation_cache, "decompress_executable", bytes)(file.read_bytes()))
    except Exception:
        return False
