"""Choosing a method, and checking what it gave."""

import contextlib
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxssm.lgssm import _cyclic
from jaxssm.lgssm._checks import as_array, check_data
from jaxssm.lgssm._model import LGSSM
from jaxssm.lgssm._plans import Plan
from jaxssm.lgssm._problem import promote
from jaxssm.lgssm._runs import room_for
from jaxssm.lgssm._tasks import attempt, run
from jaxssm.numerics import (
    cast,
    check_choice,
    full_precision,
    has_float64,
    is_concrete,
    on_accelerator,
)

Method = Literal["auto", "scan", "sqrt", "parallel", "cyclic"]

_CYCLIC_TASKS = ("log_likelihood", "expected_statistics")
_VARYING_OFFSETS = {"transition_offset", "emission_offset", "transition_input", "emission_input"}
_LONG = 512  # steps. On fewer, gaps and settling do not repay their longer compilation.
_LEAST_NOISE = 1e-6  # of a state, given the noise of the others

_is_invertible = jax.jit(full_precision(_cyclic.is_invertible))


def infer(
    task: str,
    model: LGSSM,
    y: ArrayLike,
    mask: ArrayLike | None,
    method: Method,
    inputs: ArrayLike | None,
    length: ArrayLike | None = None,
    sampled: bool = False,
    driven: bool = False,
) -> Any:
    """Check the arguments, and run the function named `task` of the chosen method's module.

    A sampler draws anew after NaN. `sampled` says that one is calling. `driven` vouches
    that transition_cov is invertible.
    """
    model = check_data(model, y, mask, inputs, length)
    if mask is not None and is_concrete(mask) and np.all(np.asarray(mask)):
        mask = None
    data: Any = [x if x is None else jnp.asarray(x) for x in (y, mask, inputs, length)]
    dtype, result = promote(model, data[0], data[2])[1], None
    eager = is_concrete((model, data, jax.lax.neg(np.float32(0))))
    masks = None if mask is None else as_array(mask)[None]
    plan = choose(method, task, model, masks, dtype, len(data[0]), not eager, driven)
    if eager and plan.shortcut == "cyclic":
        # The other method is then compiled only if it is needed.
        found, trusted = attempt(task, plan, model, *data)
        result = found if trusted else None
        plan = plan if trusted else _after_attempt(plan, model)
    result = run(task, plan, model, *data) if result is None else result
    value = getattr(result, "log_likelihood", result)
    if is_concrete(value) and not np.isfinite(value).all():
        raise FloatingPointError(_explain_failure(plan.method))
    if not sampled:
        check_derivative(value)
    return result


def _after_attempt(plan: Plan, model: LGSSM) -> Plan:
    """What is left to try, once the cyclic shortcut has failed."""
    if plan.widens == "in doubt":
        plan = plan._replace(widens="always")
        with jax.enable_x64(True):
            if _can_invert(cast(model, jnp.float64), np.dtype(float)):
                return plan
    return plan._replace(shortcut=None, room=None)


def check_derivative(log_likelihood: Array) -> None:
    """Under `grad` alone there is a value to look at. Under `jit` or `vmap` there is none."""
    with contextlib.suppress(jax.errors.ConcretizationTypeError):
        if not is_concrete(log_likelihood) and jnp.isnan(log_likelihood).any():
            raise FloatingPointError(
                "The derivative is lost to rounding, or the log-likelihood is not finite. Use "
                "float64. Failing that, add noise to emission_cov, or make initial_cov smaller."
            )


def choose(
    method: str,
    task: str,
    model: LGSSM,
    mask: Any,
    dtype: np.dtype,
    steps: int,
    look: bool = True,
    driven: bool = False,
) -> Plan:
    """With `look`, a model that is not traced is examined now, to spare a second method.

    `mask` leads with an axis of sequences.
    """
    check_choice("method", method, Method)
    varying = set(model.time_varying) - _VARYING_OFFSETS
    if method == "cyclic":
        _check_cyclic(task, model, mask, dtype, varying)
    # A loop over the steps, or the many short ones of the shortcuts, leaves an accelerator idle.
    wide = on_accelerator()
    long = steps >= _LONG and not (wide or varying)
    plain = model.transition_fluctuation is None and model.emission_fluctuation is None
    singular = not (driven or task in ("filter", "updates") or is_driven(model))
    plan = Plan("checked" if wide else "scan", singular=singular)
    if method not in ("auto", "cyclic"):
        plan = plan._replace(method=method)
    elif task in ("filter", "smooth") and long and plain:
        plan = plan._replace(shortcut="settling")
    elif task in _CYCLIC_TASKS and mask is None and not varying:
        plan = plan._replace(shortcut="cyclic")
    elif task in _CYCLIC_TASKS and long and (room := room_for(mask, len(model.initial_mean))):
        plan = plan._replace(shortcut="cyclic", room=room)

    # A derivative needs more digits than a value, and no residual tells how many it has kept.
    widens = dtype == jnp.float32 and has_float64()
    slopes = plan._replace(widens="always") if widens else None
    if method != "auto":
        slopes = plan if method == "cyclic" and not widens else slopes
        return Plan(method, singular=singular, slopes=slopes)
    if widens:
        measured = wide or plan.shortcut == "cyclic" or (long and plain)
        return plan._replace(widens="in doubt" if measured else "always", slopes=slopes)
    whole = plan.shortcut == "cyclic" and mask is None
    if not (look and whole and dtype == jnp.float64 and is_concrete(model)):
        return plan
    can = _can_invert(model, dtype)
    return Plan("cyclic", slopes=plan) if can else plan._replace(shortcut=None)


def is_driven(model: LGSSM) -> bool:
    """Whether transition_cov can be seen now to be far from singular."""
    if not is_concrete(model.transition_cov):
        return False
    cov = np.asarray(model.transition_cov, float)
    try:
        np.linalg.cholesky(cov - cov * np.eye(cov.shape[-1]) * _LEAST_NOISE)
    except np.linalg.LinAlgError:
        return False
    return True


def _can_invert(model: LGSSM, dtype: np.dtype) -> bool:
    with jax.ensure_compile_time_eval():
        return bool(_is_invertible(promote(model, jnp.zeros((), dtype))[0]))


def _check_cyclic(task: str, model: LGSSM, mask: Any, dtype: np.dtype, varying: set[str]) -> None:
    if task not in _CYCLIC_TASKS:
        served = " and ".join(_CYCLIC_TASKS)
        obstacle = f"never forms each step's covariance, so it serves only {served}"
    elif mask is not None:
        obstacle = "needs every entry observed (for padding, pass length= and no mask)"
    elif varying:
        obstacle = f"needs constant matrices, but {min(varying)} varies over time"
    elif is_concrete(model) and not _can_invert(model, dtype):
        obstacle = (
            "inverts initial_cov, transition_cov and emission_cov, and one of them is "
            "singular, or tiny beside the others"
        )
    else:
        return
    raise ValueError(f"method='cyclic' {obstacle}. Use method='auto', 'scan' or 'sqrt'.")


def _explain_failure(method: str) -> str:
    if method in ("parallel", "checked"):
        return (
            "The associative scan lost its digits, or the log-likelihood is not finite. Use "
            "float64, or method='scan' or 'sqrt', which go step by step."
        )
    return (
        f"The log-likelihood is not finite with method={method!r}. Either the model predicts a "
        "channel with no uncertainty (add noise to emission_cov), or the numbers outgrew their "
        "type (check that transition is stable, and use float64 or method='sqrt')."
    )
