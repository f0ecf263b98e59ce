"""`jit`, with a shorter wait on a CPU."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxssm.numerics._linalg import full_precision
from jaxssm.numerics._trees import is_concrete

P = ParamSpec("P")
T = TypeVar("T")

# On programs of many small operations, XLA's loop emitter compiles in two thirds of the time that
# its default one takes, and the result runs no slower. YNNPACK is slow on thin float64 products.
_EMITTER = {"xla_cpu_use_fusion_emitters": False}
_OPTIONS = _EMITTER | {"xla_cpu_experimental_ynn_fusion_type": ""}
# Each of these passes cuts a stage into more pieces, and XLA spends 5 ms on the least of pieces.
_PASSES = "tree_reduction_rewriter,cpu-parallel-task-assigner,small-while-loop-hoisting"
_WHOLE = {"xla_disable_hlo_passes": _PASSES, "xla_cpu_parallel_codegen_split_count": 2}


@functools.cache
def _options_are_known() -> bool:
    try:
        jax.jit(jax.lax.neg, compiler_options=_OPTIONS | _WHOLE).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def compiled(function: Callable[P, T], square: bool = False) -> Callable[P, T]:
    """`eqx.filter_jit` with full-precision products. Only an outermost `jit` can take options.

    `square` says that most products are of square matrices, which YNNPACK does faster.
    """
    function = full_precision(function)
    inner, options = eqx.filter_jit(function), _EMITTER if square else _OPTIONS
    outermost = eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        eager = is_concrete((args, kwargs, jax.lax.neg(np.float32(0))))
        return (outermost if eager and _options_are_known() else inner)(*args, **kwargs)

    return wrapped


def in_turn(run_chain: Callable) -> Callable:
    """A `chain_method` for NumPyro, whose own "sequential" would compile each chain anew."""
    return functools.partial(jax.lax.map, run_chain)


# Whoever sets this runs the stages that are called outside any transformation, in place of `jit`.
stage_runner: ContextVar[Callable | None] = ContextVar("stage_runner", default=None)


def staged(function: Callable[P, T], optimization: int = 1) -> Callable[P, T]:
    """`compiled`, for one stage of a long computation. It takes no keywords.

    A workflow may compile such stages side by side, and keep them on disk. Until it has run them,
    their results have only shapes and dtypes, so what lies between stages must not compute.
    Most of a stage's time goes to products and transforms, so LLVM's `optimization` can be low.
    """
    plain = compiled(function)

    @functools.wraps(function)
    def wrapped(*args: P.args, **_: P.kwargs) -> T:
        if (runner := stage_runner.get()) is None:
            return plain(*args)  # type: ignore[call-arg]
        level = 0 if jax.config.values["jax_disable_most_optimizations"] else optimization
        options = _OPTIONS | _WHOLE | {"xla_backend_optimization_level": level}
        return runner(function, args, options if _options_are_known() else {})

    return wrapped


# For a stage that takes far longer to compile than to run.
brief_stage = functools.partial(staged, optimization=0)
