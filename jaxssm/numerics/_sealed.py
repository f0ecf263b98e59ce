"""A program that stays one operation under `vmap` and `grad`, so that its rules hold there too.

JAX makes derivatives and batches after a function has returned, where no decorator reaches.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]

_sealed_p = Primitive("sealed")
_sealed_p.multiple_results = True


@dataclasses.dataclass(frozen=True)
class Seal:
    def scope(self) -> contextlib.AbstractContextManager:
        """The settings under which the program is traced and lowered."""
        return contextlib.nullcontext()

    def batched(self, whole: Flat, loop: Flat, size: int) -> tuple["Seal", Flat]:
        """Which of the two ways a batch takes, and under what seal."""
        return self, whole


def sealed(seal: Seal, function: Callable[..., Any], *arrays: Array) -> Any:
    """`function(*arrays)`. It closes over no traced value, and returns a pytree of arrays."""
    with seal.scope(), jax.default_matmul_precision("highest"):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    leaves = _sealed_p.bind(*arrays, program=program, seal=seal)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def batched_alike(tree: T) -> T:
    """The same values, of which under `vmap` all or none are batched, and along the first axis.

    JAX assumes that a function and its derivative rule batch their results alike. If the rule finds
    them in another way, both must end in this, or `grad` of nested `vmap`s mixes up their axes.
    """
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, sealed(Seal(), lambda *same: same, *leaves))


def _evaluate(*arrays: Array, program: Any, seal: Seal) -> list[Array]:
    with seal.scope():
        return jax.extend.core.jaxpr_as_fun(program)(*arrays)


def _lower(context: Any, *operands: Any, program: Any, seal: Seal) -> Any:
    with seal.scope():
        return mlir.lower_fun(jax.extend.core.jaxpr_as_fun(program))(context, *operands)


def _with(program: Any, arrays: Sequence[Any], chosen: Sequence[bool]) -> Flat:
    """The program as a function of the chosen arguments alone."""

    def partial(*given: Array) -> list[Array]:
        rest = iter(given)
        merged = (next(rest) if new else old for old, new in zip(arrays, chosen, strict=True))
        return jax.extend.core.jaxpr_as_fun(program)(*merged)

    return partial


def _pick(items: Sequence[Any], chosen: Sequence[bool]) -> list[Any]:
    return [item for item, keep in zip(items, chosen, strict=True) if keep]


def _batch(arrays: Sequence[Array], axes: Sequence[Any], *, program: Any, seal: Seal) -> tuple:
    mapped = [axis is not None for axis in axes]
    arrays = [x if n is None else jnp.moveaxis(x, n, 0) for x, n in zip(arrays, axes, strict=True)]

    def whole(*arrays: Array) -> Any:
        return jax.vmap(_with(program, arrays, mapped))(*_pick(arrays, mapped))

    def loop(*arrays: Array) -> Any:
        return lax.map(lambda each: _with(program, arrays, mapped)(*each), _pick(arrays, mapped))

    results = sealed(*seal.batched(whole, loop, len(_pick(arrays, mapped)[0])), *arrays)
    return results, [0] * len(results)


def _jvp(arrays: Sequence[Array], tangents: Sequence[Any], *, program: Any, seal: Seal) -> tuple:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    smooth = [jnp.issubdtype(each.dtype, jnp.inexact) for each in program.out_avals]

    def forward(*both: Array) -> Any:
        at, along = both[: len(arrays)], list(both[len(arrays) :])
        return _pick(jax.jvp(_with(program, at, moving), _pick(at, moving), along)[1], smooth)

    results = _sealed_p.bind(*arrays, program=program, seal=seal)
    changes = iter(sealed(seal, forward, *arrays, *_pick(tangents, moving)))
    still = (ad.Zero(each.to_tangent_aval()) for each in program.out_avals)
    return results, [next(changes) if on else zero for on, zero in zip(smooth, still, strict=True)]


def _transpose(cotangents: Sequence[Any], *arrays: Any, program: Any, seal: Seal) -> list:
    linear = [ad.is_undefined_primal(array) for array in arrays]
    used = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    known = [
        jnp.zeros(x.aval.shape, x.aval.dtype) if ad.is_undefined_primal(x) else x for x in arrays
    ]

    def backward(*both: Array) -> Any:
        at, along = both[: len(arrays)], list(both[len(arrays) :])
        forward = _with(program, at, linear)
        return jax.vjp(lambda *x: _pick(forward(*x), used), *_pick(at, linear))[1](along)

    results = iter(sealed(seal, backward, *known, *_pick(cotangents, used)))
    return [next(results) if wanted else None for wanted in linear]


_sealed_p.def_impl(_evaluate)
_sealed_p.def_abstract_eval(lambda *_, program, seal: program.out_avals)
mlir.register_lowering(_sealed_p, _lower)
batching.primitive_batchers[_sealed_p] = _batch
ad.primitive_jvps[_sealed_p] = _jvp
ad.primitive_transposes[_sealed_p] = _transpose
