"""Shifts, splits and merges as a NumPyro kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import log_density

from jaxssm.bcg._moves import Point, Target, jump, shift
from jaxssm.bcg._renewal import Times
from jaxssm.bcg._template import IntervalScores


class _State(NamedTuple):
    z: dict[str, Times]
    log_density: Float[Array, ""]
    shift_rate: Float[Array, ""]
    jump_rate: Float[Array, ""]
    point: Point
    rng_key: PRNGKeyArray


class ReversibleJump(MCMCKernel):
    """Samples the site "times" of `beat_model`, or of a model that extends it.

    Run it with `init_params={"times": ...}`: it explores around the beats of `estimate_beats`, but
    does not find them from afar. Its extra fields are "log_density", "shift_rate" and "jump_rate".

    Args:
        model: in which "times" is the only site that is not observed.
        sweeps: the rounds of shifts in a step, each followed by a split or a merge.
        scores: the model's likelihood as a sum over intervals, to use in its place. Every other
            beat then moves at once, and not one in each sweep.
    """

    sample_field = "z"

    def __init__(
        self, model: Callable[..., Any], *, sweeps: int = 8, scores: IntervalScores | None = None
    ) -> None:
        self._model, self._sweeps, self._scores = model, sweeps, scores

    def _target(self, times: Times, args: Any, kwargs: Any) -> Target:
        sites = handlers.trace(handlers.substitute(self._model, {"times": times}))
        beats = sites.get_trace(*args, **kwargs)["times"]["fn"]

        def likelihood(times: Times) -> Array:
            given = handlers.substitute(self._model, {"times": times})
            return log_density(handlers.block(given, hide=["times"]), args, kwargs, {})[0]

        others = any(x["type"] == "sample" and name != "times" for name, x in sites.trace.items())
        return Target(beats.prior, beats.duration, self._scores or (likelihood if others else None))

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> _State:
        """NumPyro's `MCMC` calls this to begin a chain, with the arguments of `MCMCKernel.init`.

        Returns:
            The chain's first state.

        Raises:
            ValueError: without `init_params`.
        """
        if init_params is None:
            raise ValueError(
                'Give run() a start: init_params={"times": estimate_beats(...).times}.'
            )
        times = init_params["times"]
        point, zero = (
            self._target(times, model_args, model_kwargs).at(times),
            jnp.zeros((), times.dtype),
        )
        return _State({"times": times}, point.log_density, zero, zero, point, rng_key)

    def sample(self, state: _State, model_args: Any, model_kwargs: Any) -> _State:
        """NumPyro's `MCMC` calls this for each step, with the arguments of `MCMCKernel.sample`.

        Returns:
            The chain's next state.
        """
        target = self._target(state.point.times, model_args, model_kwargs)

        def sweep(point: Point, keys: PRNGKeyArray) -> tuple[Point, Array]:
            point, shifted = shift(keys[0], target, point)
            point, jumped = jump(keys[1], target, point)
            return point, jnp.stack([shifted, jumped])

        keys = jax.random.split(state.rng_key, (self._sweeps + 1, 2))
        point, accepted = lax.scan(sweep, state.point, keys[1:])
        shifted, jumped = accepted.mean(axis=0)
        return _State({"times": point.times}, point.log_density, shifted, jumped, point, keys[0, 0])
