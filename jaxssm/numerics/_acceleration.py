"""Ways to get ahead of a slow fixed-point iteration. Each proposes the next point to try."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxssm.numerics._linalg import solve_triangular

Vector = Float[Array, " size"]
Flag = Bool[Array, ""]
Total = Callable[[Array], Array]  # the sum over the parts of a fit that is spread over subjects

_PAIRS = 10
_RETRIES = 3


class Slope(NamedTuple):
    """What a model can tell beyond its update. Each is a pytree like the parameters."""

    gradient: Any  # of the objective
    boost: Any  # a further step, linear in the gradient, along which the update is known to crawl


class Point(NamedTuple):
    position: Vector
    value: Float[Array, ""]
    step: Vector  # the plain update, less the position
    slope: Slope | None


class Plain(NamedTuple):
    """No acceleration."""

    @classmethod
    def start(cls, position: Vector) -> Self:
        return cls()

    def propose(
        self, best: Point, trial: Point, accepted: Flag, total: Total
    ) -> tuple[Self, Vector, Flag]:
        """The new state, the next position, and whether that is the best point's plain update."""
        best = optax.tree.where(accepted, trial, best)
        return self, best.position + best.step, jnp.array(True)


class Squarem(NamedTuple):
    """Extrapolation from two successive updates (Varadhan and Roland, 2008)."""

    phase: Int[Array, ""]
    reach: Float[Array, ""]

    @classmethod
    def start(cls, position: Vector) -> Self:
        return cls(jnp.int32(0), jnp.array(4, position.dtype))

    def propose(
        self, best: Point, trial: Point, accepted: Flag, total: Total
    ) -> tuple[Self, Vector, Flag]:
        bend = trial.step - best.step
        stretch = jnp.sqrt(total(best.step @ best.step) / jnp.maximum(total(bend @ bend), 1e-30))
        stretch = jnp.clip(stretch, 1, self.reach)
        leap = best.position + 2 * stretch * best.step + stretch**2 * bend
        leaping, leapt = self.phase == 1, self.phase == 2
        reach = jnp.where(leaping & (stretch == self.reach), 4 * self.reach, self.reach)
        reach = jnp.where(leapt & ~accepted, jnp.maximum(2, self.reach / 4), reach)
        position = jnp.where(leaping, leap, Plain().propose(best, trial, accepted, total)[1])
        return type(self)((self.phase + 1) % 3, reach), position, ~leaping


class QuasiNewton(NamedTuple):
    """L-BFGS, preconditioned by the plain update (after Jamshidian and Jennrich, 1997).

    The plain step is about M·gradient, where M is the inverse of the complete-data information.
    Differences of steps so give M times differences of gradients, and M itself is never needed.
    """

    moves: Float[Array, "pairs size"]  # oldest first
    gradients: Float[Array, "pairs size"]  # the fall of the gradient over each move
    steps: Float[Array, "pairs size"]  # and that of the plain step
    length: Float[Array, ""]
    failures: Int[Array, ""]

    @classmethod
    def start(cls, position: Vector) -> Self:
        empty = jnp.zeros((_PAIRS, len(position)), position.dtype)
        return cls(empty, empty, empty, jnp.ones((), position.dtype), jnp.int32(0))

    def propose(
        self, best: Point, trial: Point, accepted: Flag, total: Total
    ) -> tuple[Self, Vector, Flag]:
        assert best.slope is not None and trial.slope is not None
        move = trial.position - best.position
        old = best.slope.gradient, best.step + best.slope.boost
        new = trial.slope.gradient, trial.step + trial.slope.boost
        pair = move, old[0] - new[0], old[1] - new[1]
        slope, curvature, bend = map(total, (move @ old[0], move @ pair[1], pair[1] @ pair[2]))
        failures = jnp.where(accepted, 0, self.failures + 1)
        both = zip(self[:3], pair, strict=True)
        pushed = tuple(jnp.concatenate([rows[1:], row[None]]) for rows, row in both)
        useful = accepted & jnp.isfinite(best.value) & (curvature > 0) & (bend > 0)
        history = optax.tree.where(useful, pushed, self[:3])
        history = tuple(jnp.where(failures > _RETRIES, 0, part) for part in history)

        # Go further while the slope holds up, and back to a parabola's top after a fall.
        onward = jnp.where(curvature < slope / 10, 3 * self.length, jnp.minimum(1, 4 * self.length))
        back = jnp.nan_to_num(slope / (2 * (slope + best.value - trial.value)))
        length = jnp.where(accepted, onward, jnp.clip(back, 0.1, 0.5) * self.length)
        length = jnp.where(jnp.isfinite(best.value) & (failures <= _RETRIES), length, 1)

        best, (gradient, step) = optax.tree.where(accepted, (trial, new), (best, old))
        direction = _direction(history[0], history[1], history[2], gradient, step, total)
        uphill = total(direction @ gradient) > 0
        plain = ~uphill | (failures > _RETRIES)
        history = tuple(jnp.where(uphill, part, 0) for part in history)
        state = type(self)(history[0], history[1], history[2], length, failures)
        return state, best.position + jnp.where(plain, best.step, length * direction), plain


def _direction(
    moves: Array, gradients: Array, steps: Array, gradient: Array, step: Array, total: Total
) -> Array:
    """L-BFGS's two loops, each as one triangular solve. Unused pairs are zero."""
    products = total(moves @ gradients.T)
    curvatures = jnp.diag(products)
    upper = jnp.triu(products) + jnp.diag(curvatures == 0).astype(step.dtype)
    scale = jnp.where(curvatures[-1] > 0, curvatures[-1] / total(gradients[-1] @ steps[-1]), 1)
    first = solve_triangular(upper, total(moves @ gradient))
    rest = scale * (step - first @ steps)
    second = solve_triangular(upper, curvatures * first - total(gradients @ rest), trans="T")
    return rest + second @ moves


Accelerator = Plain | Squarem | QuasiNewton
