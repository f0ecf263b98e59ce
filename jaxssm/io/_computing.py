"""The settings under which every workflow runs JAX. They last no longer than the call."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import jax
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import ThreadpoolController

from jaxssm.io._cache import cache_folder, sweep

_FOLDER, _LEAST_SECONDS = "jax_compilation_cache_dir", 0.1

_owner = threading.Lock()  # The cache is the whole process's, so one caller opens and closes it.


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Float64, and compiled programs kept on disk, unless the user has set JAX's cache."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
            changes: dict = {"jax_traceback_in_locations_limit": 0}  # They slow tracing by a sixth.
            if folder := cache_folder():
                sweep(folder)
            if folder and jax.config.values[_FOLDER] is None:
                changes["jax_persistent_cache_min_compile_time_secs"] = _LEAST_SECONDS
                changes[_FOLDER] = str(folder)
            stack.callback(_set, {name: jax.config.values[name] for name in changes})
            _set(changes)
        yield


@functools.cache
def _libraries() -> ThreadpoolController:
    """XLA has its own threads. LAPACK's only slow small matrices, tenfold on a busy machine."""
    import scipy.linalg  # noqa: F401  XLA calls this copy of LAPACK.

    return ThreadpoolController()


def _set(changes: dict) -> None:
    for name, value in changes.items():
        jax.config.update(name, value)
    if _FOLDER in changes:
        compilation_cache.reset_cache()
