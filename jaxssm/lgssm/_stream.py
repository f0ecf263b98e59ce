"""Filtering one observation at a time."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxssm.lgssm import _kalman, _roots
from jaxssm.lgssm._checks import as_array, check_data, check_model, check_no_fluctuations
from jaxssm.lgssm._kalman import Belief
from jaxssm.lgssm._methods import check_derivative
from jaxssm.lgssm._model import LGSSM
from jaxssm.lgssm._problem import Problem, lay_out, pose, promote
from jaxssm.lgssm._sequential import set_up
from jaxssm.lgssm._widening import widened
from jaxssm.numerics import batched_alike, cast, compiled, has_float64, psd_factor, take

_MAX_BLUR = 0.01


class Stream(eqx.Module):
    """A running filter, which can be the carry of a `lax.scan`.

    Attributes:
        mean: of the latest state, given the observations so far.
        cov: its covariance.
        log_likelihood: of the observations so far.
    """

    mean: Float[Array, " states"]
    cov: Float[Array, "states states"]
    log_likelihood: Float[Array, ""]
    _factor: Float[Array, "states states"] | None  # of cov, in float32
    _started: Bool[Array, ""]

    @classmethod
    def start(cls, model: LGSSM) -> Self:
        """Begin to filter.

        Args:
            model: one with constant parameters. The stream keeps its floating type.

        Returns:
            The stream before the first observation.

        Raises:
            ValueError: if the model's shapes disagree, or it names parameters in `time_varying`.
        """
        model, dtype = promote(check_model(model, None))
        belief = Belief(model.initial_mean, model.initial_cov)
        factor = _roots.with_factor(belief).factor if dtype == jnp.float32 else None
        return cls(belief.mean, belief.cov, jnp.zeros((), dtype), factor, jnp.array(False))

    def update(
        self,
        model: LGSSM,
        y: Float[ArrayLike, " channels"],
        mask: Bool[ArrayLike, ""] | Bool[ArrayLike, " channels"] | None = None,
        *,
        inputs: Float[ArrayLike, " inputs"] | None = None,
    ) -> Self:
        """Take in the next observation.

        Args:
            model: for parameters that change, this step's.
            y: the observation.
            mask: True if it was observed; or one such value for each channel.
            inputs: this step's control inputs.

        Returns:
            The stream after it.

        Raises:
            ValueError: if y is not one step, the shapes disagree, or the model has fluctuations.
            FloatingPointError: under `grad`, if rounding has spoilt the derivative. Under `jit` or
                `lax.scan` it comes back as NaN.
        """
        if np.ndim(y) != 1:
            raise ValueError(f"y must be one step, of shape (channels,), got {np.shape(y)}.")
        row, seen, driven = (x if x is None else as_array(x)[None] for x in (y, mask, inputs))
        model = check_data(check_model(model, None), row, seen, driven)  # type: ignore[arg-type]
        check_no_fluctuations(model, "Stream")
        if model.initial_mean.shape != self.mean.shape:
            raise ValueError(
                f"model has {len(model.initial_mean)} states, and the stream {len(self.mean)}."
            )
        new = self._update(model, row, seen, driven)
        check_derivative(new.log_likelihood)
        return new

    @compiled
    def _update(self, model: LGSSM, y: Any, mask: Any, inputs: Any) -> Self:
        model, y, inputs = cast((model, y, inputs), self.mean.dtype)
        problem = pose(model, y, mask, inputs)
        if self._factor is not None and has_float64():
            new, blur = widened(type(self)._advance_widened, self, problem)
            cov, total = _unless_blurred((new.cov, new.log_likelihood), blur)
            return dataclasses.replace(new, cov=cov, log_likelihood=total)
        return self._advance(problem, Belief(self.mean, self.cov, self._factor))

    def _advance(self, problem: Problem, belief: Belief) -> Self:
        form, steps, _ = set_up(problem, roots=belief.factor is not None)
        step = steps.at(take(steps.series, 0))
        belief = optax.tree.where(self._started, form.predict(belief, step), belief)
        (mean, cov, factor), term, _ = form.update(belief, step)
        return type(self)(mean, cov, self.log_likelihood + term, factor, jnp.array(True))

    def _advance_widened(self, problem: Problem) -> tuple[Self, Float[Array, ""]]:
        """Also the error that rounding the last covariance's derivative to float32 gives it.

        Between steps the factor keeps the digits, and the covariance carries the derivative.
        """
        assert self._factor is not None
        cov = self.cov + lax.stop_gradient(self._factor @ self._factor.T - self.cov)
        new, steps = self._advance(problem, belief := Belief(self.mean, cov)), lay_out(problem)
        step = steps.at(take(steps.series, 0))
        white = _kalman.condition(_kalman.predict(belief, step).cov, step)[2]
        view = white @ _kalman.seen(step)[0] @ step.transition
        blur = float(jnp.finfo(jnp.float32).eps) * jnp.max(view**2 @ jnp.diag(cov))
        new = dataclasses.replace(new, _factor=psd_factor(lax.stop_gradient(new.cov)))
        return new, lax.stop_gradient(jnp.where(self._started, blur, 0))


@jax.custom_jvp
def _unless_blurred(parts: tuple[Array, ...], blur: Array) -> tuple[Array, ...]:
    """The parts, which under `grad` are NaN if their derivatives are blurred."""
    return batched_alike(parts)


@_unless_blurred.defjvp
def _unless_blurred_jvp(primals: tuple, tangents: tuple) -> tuple:
    unless = jnp.where(primals[1] <= _MAX_BLUR, 1, jnp.nan).astype(primals[1].dtype)
    parts, changes = jax.tree.map(lambda x: x * unless, (primals[0], tangents[0]))
    return batched_alike(parts), changes
