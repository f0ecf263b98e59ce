"""Running the stages of a computation without waiting: for tracing, the compiler, or each other.

JAX's own cache spares compiling, but only after a function has been traced again. So each stage is
exported once, and kept on disk. A call returns at once with the shapes of its results. The next
stage is thus traced while this one compiles, and several compile side by side.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxssm.io._atomic import output_file
from jaxssm.io._cache import cache_folder, first_or_after
from jaxssm.io._computing import computing
from jaxssm.numerics import full_precision, stage_runner

T = TypeVar("T")

_SOURCES = "numerics", "lgssm", "hmm", "switching", "separation"
_MOST_THREADS = 4
_MOST_PROGRAMS = 48  # Each takes some 300 memory maps, and Linux ends a process that needs 65,530.


class _Program(NamedTuple):
    compiled: Future
    structure: Any
    shapes: tuple


class _Pending:
    """An array that is still being computed."""

    def __init__(self, results: Future, index: int, like: Any) -> None:
        self.shape, self.dtype, self.ndim = like.shape, like.dtype, len(like.shape)
        self.value = lambda: results.result()[index]


_programs: dict[str, _Program] = {}
_tracing = threading.Lock()  # or two threads would each make the same program


def in_stages(work: Callable[[], T]) -> T:
    """The result of `work`, with NumPy arrays. Between its `staged` calls it must not compute."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    with computing(), ThreadPoolExecutor(threads) as compilers, ThreadPoolExecutor(2) as runners:
        token = stage_runner.set(functools.partial(_call, compilers, runners))
        try:
            return jax.tree.map(lambda leaf: jax.device_get(_value(leaf)), work())
        finally:
            stage_runner.reset(token)
            for pool in (runners, compilers):
                pool.shutdown(wait=False, cancel_futures=pool is runners)


def _value(leaf: Any) -> Any:
    return leaf.value() if isinstance(leaf, _Pending) else leaf


def _call(
    compilers: Executor, runners: Executor, function: Callable, args: tuple, options: dict
) -> Any:
    dynamic, static = eqx.partition(args, lambda x: eqx.is_array(x) or isinstance(x, _Pending))
    arrays, structure = jax.tree.flatten(dynamic)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays]
    name = function.__module__, function.__qualname__, structure, jax.tree.leaves(static), shapes
    key = hashlib.sha256(repr((_version(), name)).encode()).hexdigest()

    def flat(*arrays: Any) -> Any:
        return full_precision(function)(*eqx.combine(jax.tree.unflatten(structure, arrays), static))

    with _tracing:
        if key not in _programs:
            with first_or_after(f"{key}.stage"):
                exported, results = _exported(key, flat, shapes)
            # A context of JAX's holds for one thread alone.
            future = compilers.submit(
                jax.enable_x64(True)(_compiled), key, exported, shapes, options
            )
            _programs[key] = _Program(future, results, exported.out_avals)
        program = _programs[key] = _programs.pop(key)
        if len(_programs) > _MOST_PROGRAMS:
            del _programs[next(iter(_programs))]

    @jax.enable_x64(True)
    def run() -> list:
        return jax.block_until_ready(program.compiled.result()(*map(_value, arrays)))

    running = runners.submit(run)
    leaves = [_Pending(running, n, like) for n, like in enumerate(program.shapes)]
    return jax.tree.unflatten(program.structure, leaves)


def _compiled(key: str, exported: jax.export.Exported, shapes: list, options: dict) -> Any:
    with first_or_after(key):
        return jax.jit(exported.call, compiler_options=options).lower(*shapes).compile()


def _exported(key: str, function: Callable, shapes: list) -> tuple[jax.export.Exported, Any]:
    """With the structure of its results. That is pickled: this folder holds machine code anyway."""
    file = folder / f"{key}.stage" if (folder := cache_folder()) else None
    if file and file.exists():
        with contextlib.suppress(Exception):  # Whatever is wrong with it, it can be made again.
            module, example = pickle.loads(zlib.decompress(file.read_bytes()))
            return jax.export.deserialize(module), jax.tree.structure(example)
    structures: list[Any] = []

    def flat(*arrays: Any) -> list:
        leaves, structure = jax.tree.flatten(function(*arrays))
        structures.append(structure)
        return leaves

    token = stage_runner.set(None)
    try:
        exported = jax.export.export(jax.jit(flat))(*shapes)
    finally:
        stage_runner.reset(token)
    module = exported.serialize()
    if file:
        with contextlib.suppress(OSError), output_file(file, overwrite=True) as scratch:
            example = structures[0].unflatten([0] * structures[0].num_leaves)
            scratch.write_bytes(
                zlib.compress(pickle.dumps((module, example)), 1)
            )  # for its checksum
    return jax.export.deserialize(module), structures[0]


@functools.cache
def _version() -> tuple:
    """All that a stage's program depends on, beside its arguments."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for file in sorted(file for name in _SOURCES for file in (root / name).glob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest(), jax.__version__, np.__version__, jax.default_backend()
