"""How workers are started. This imports no numerical library, so that it can come first."""

import contextlib
import ctypes
import gc
import multiprocessing
import os
import signal
import sys
import threading
from multiprocessing.context import BaseContext

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def process_context() -> BaseContext:
    """On Linux a server imports the libraries once, and forks each worker before JAX has begun."""
    if sys.platform != "linux":
        return multiprocessing.get_context("spawn")
    from multiprocessing import forkserver, resource_tracker

    forkserver.set_forkserver_preload(["jaxssm.workflows.cohort"])
    resource_tracker.ensure_running()  # It comes first, since it unblocks Ctrl-C.
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # The server inherits that.
    try:
        forkserver.ensure_running()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)
    return multiprocessing.get_context("forkserver")


def settle(workers: int) -> None:
    """A new worker takes its share of the cores, and leaves Ctrl-C to the command."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    os.environ.setdefault("PJRT_NPROC", str(max(cores // workers, 1)))
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # They may share a GPU.
    keep_freed_memory()
    gc.freeze()
    gc.set_threshold(100_000)


def _end_with_parent() -> None:
    multiprocessing.parent_process().join()  # type: ignore[union-attr]
    os._exit(1)


def keep_freed_memory() -> None:
    """Or else glibc returns each large array to the system, which has to clear it for the next."""
    settings = {_M_ARENA_MAX: 1, _M_MMAP_THRESHOLD: 2**28, _M_TRIM_THRESHOLD: 2**30}
    with contextlib.suppress(AttributeError, OSError, TypeError):
        for setting, value in settings.items():
            ctypes.CDLL(None).mallopt(setting, value)
