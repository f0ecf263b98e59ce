"""Batches of factorisations that cannot hang a CPU.

From 0.10.0 to 0.11.0, jaxlib hands a large batch of LAPACK calls to XLA's thread pool, and waits
for it on one of that pool's threads. When every thread waits like this, none is left to work; on
two cores, two independent solves under `vmap` are enough. So on those versions `serial` turns a
large batch into a loop on a CPU, and leaves it whole on other devices. It is a primitive, so that
it holds for derivatives too.
"""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
import jaxlib.version
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

F = TypeVar("F", bound=Callable[..., Any])
Flat = Callable[..., Sequence[Array]]

# jaxlib shares out a batch from 200,000 flops up. No routine takes 20 for each entry and row.
_SMALL = 200_000 // 20

_serial_p = Primitive("serial")
_serial_p.multiple_results = True


def hangs(version: str = jaxlib.version.__version__) -> bool:
    return (0, 10, 0) <= tuple(map(int, re.findall(r"\d+", version)[:3])) <= (0, 11, 0)


def serial(function: F) -> F:
    """The function itself, or `guarded` if this jaxlib needs that."""
    return guarded(function) if hangs() else function


def guarded(function: F) -> F:
    """Guard a function whose positional arguments are single matrices or vectors of floats.

    Its keywords are static, and it closes over no traced value.
    """

    @functools.wraps(function)
    def wrapped(*arrays: Array, **options: Any) -> Any:
        structures = []

        def flat(*arrays: Array) -> list[Array]:
            leaves, structure = jax.tree.flatten(function(*arrays, **options))
            structures.append(structure)
            return leaves

        arrays = tuple(map(jnp.asarray, arrays))
        if any(array.ndim > 2 for array in arrays):
            raise ValueError("A batch must come from `vmap`, or it would slip past this guard.")
        work = max(array.size for array in arrays) * min(arrays[0].shape)
        leaves = _bind(flat, work, *arrays)
        return jax.tree.unflatten(structures[0], leaves)

    return wrapped  # type: ignore[return-value]


def _bind(flat: Flat, work: int, *arrays: Array) -> list[Array]:
    with jax.default_matmul_precision("highest"):
        program = jax.make_jaxpr(flat)(*arrays)
    return _serial_p.bind(*arrays, program=program, work=work)


def _evaluate(*arrays: Array, program: Any, work: int = 0) -> list[Array]:
    return jax.extend.core.jaxpr_as_fun(program)(*arrays)


def _with(program: Any, arrays: Sequence[Any], chosen: Sequence[bool]) -> Flat:
    """The program as a function of the chosen arguments alone."""

    def partial(*given: Array) -> list[Array]:
        rest = iter(given)
        merged = (next(rest) if new else old for old, new in zip(arrays, chosen, strict=True))
        return _evaluate(*merged, program=program)

    return partial


def _pick(items: Sequence[Any], chosen: Sequence[bool]) -> list[Any]:
    return [item for item, keep in zip(items, chosen, strict=True) if keep]


def _batch(arrays: Sequence[Array], axes: Sequence[Any], *, program: Any, work: int) -> tuple:
    mapped = [axis is not None for axis in axes]
    arrays = [x if n is None else jnp.moveaxis(x, n, 0) for x, n in zip(arrays, axes, strict=True)]
    work *= len(_pick(arrays, mapped)[0])

    def whole(*arrays: Array) -> Any:
        return jax.vmap(_with(program, arrays, mapped))(*_pick(arrays, mapped))

    def loop(*arrays: Array) -> Any:
        return lax.map(lambda each: _with(program, arrays, mapped)(*each), _pick(arrays, mapped))

    either = functools.partial(lax.platform_dependent, cpu=loop, default=whole)
    results = _bind(whole if work < _SMALL else either, work, *arrays)
    return results, [0] * len(results)


def _jvp(arrays: Sequence[Array], tangents: Sequence[Any], *, program: Any, work: int) -> tuple:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]

    def forward(*both: Array) -> Any:
        at, along = both[: len(arrays)], list(both[len(arrays) :])
        return jax.jvp(_with(program, at, moving), _pick(at, moving), along)[1]

    results = _serial_p.bind(*arrays, program=program, work=work)
    return results, _bind(forward, work, *arrays, *_pick(tangents, moving))


def _transpose(cotangents: Sequence[Any], *arrays: Any, program: Any, work: int) -> list:
    linear = [ad.is_undefined_primal(array) for array in arrays]
    known = [
        jnp.zeros(x.aval.shape, x.aval.dtype) if ad.is_undefined_primal(x) else x for x in arrays
    ]

    def backward(*both: Array) -> Any:
        at, along = both[: len(arrays)], list(both[len(arrays) :])
        return jax.vjp(_with(program, at, linear), *_pick(at, linear))[1](along)

    results = iter(_bind(backward, work, *known, *map(ad.instantiate_zeros, cotangents)))
    return [next(results) if wanted else None for wanted in linear]


_serial_p.def_impl(_evaluate)
_serial_p.def_abstract_eval(lambda *_, program, work: program.out_avals)
mlir.register_lowering(_serial_p, mlir.lower_fun(_evaluate, multiple_results=True))
batching.primitive_batchers[_serial_p] = _batch
ad.primitive_jvps[_serial_p] = _jvp
ad.primitive_transposes[_serial_p] = _transpose
