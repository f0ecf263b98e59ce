"""The settings under which every workflow runs JAX. They last no longer than the call."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import ThreadpoolController

_FOLDER, _LEAST = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_LEAST_SECONDS = 0.1

_owner = threading.Lock()  # The cache is the whole process's, so one caller opens and closes it.


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Float64, and compiled programs kept on disk, unless the user has set JAX's cache."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
            if jax.config.values[_FOLDER] is None and (folder := cache_folder()):
                stack.callback(_set_cache, None, jax.config.values[_LEAST])
                _set_cache(str(folder), _LEAST_SECONDS)
        yield


@functools.cache
def _libraries() -> ThreadpoolController:
    """XLA has its own threads. LAPACK's only slow small matrices, tenfold on a busy machine."""
    import scipy.linalg  # noqa: F401  XLA calls this copy of LAPACK.

    return ThreadpoolController()


def cache_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxssm"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # The second is for a user without a home.
        return None
    return folder if os.access(folder, os.W_OK) else None


def _set_cache(folder: str | None, least: float) -> None:
    jax.config.update(_FOLDER, folder)
    jax.config.update(_LEAST, least)
    compilation_cache.reset_cache()
