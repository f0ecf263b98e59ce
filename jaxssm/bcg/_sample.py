"""Reversible-jump MCMC over beat times: the NumPyro kernel, and a run from start to draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.infer import MCMC
from numpyro.infer.util import log_density

from jaxssm.bcg._checks import check_times
from jaxssm.bcg._model import BeatTimes
from jaxssm.bcg._moves import Likelihood, Point, Target, jump, shift
from jaxssm.bcg._renewal import Renewal, Times
from jaxssm.bcg._template import IntervalScores
from jaxssm.numerics import Scalar, as_counts, check_count, compiled, in_turn
from jaxssm.numerics.mcmc import Kernel


class _State(NamedTuple):
    z: dict[str, Times]
    log_density: Float[Array, ""]
    shift_rate: Float[Array, ""]
    jump_rate: Float[Array, ""]
    point: Point
    rng_key: PRNGKeyArray


class ReversibleJump(Kernel):
    """Samples the site "times" of `beat_model`, or of a model that extends it.

    Run it with `init_params={"times": ...}`: it explores around the beats of `estimate_beats`, but
    does not find them from afar. Its extra fields are "log_density", "shift_rate" and "jump_rate".

    Args:
        model: in which "times" is the only site that is not observed.
        sweeps: the rounds of shifts in a step, each followed by a split or a merge.
        scores: the model's likelihood as a sum over intervals, to use in its place. Every other
            beat then moves at once, and not one in each sweep.
    """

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

    def _start(self, key: Array, given: Any, args: Any, kwargs: Any) -> _State:
        if given is None:
            raise ValueError('Give run() init_params={"times": estimate_beats(...).times}.')
        times = given["times"]
        point = self._target(times, args, kwargs).at(times)
        zero = jnp.zeros((), times.dtype)
        return _State({"times": times}, point.log_density, zero, zero, point, key)

    def _step(self, state: _State, args: Any, kwargs: Any) -> _State:
        target = self._target(state.point.times, args, kwargs)

        def sweep(point: Point, keys: PRNGKeyArray) -> tuple[Point, Array]:
            point, shifted = shift(keys[0], target, point)
            point, jumped = jump(keys[1], target, point)
            return point, jnp.stack([shifted, jumped])

        keys = jax.random.split(state.rng_key, (self._sweeps + 1, 2))
        point, accepted = lax.scan(sweep, state.point, keys[1:])
        shifted, jumped = accepted.mean(axis=0)
        return _State({"times": point.times}, point.log_density, shifted, jumped, point, keys[0, 0])


class BeatDraws(eqx.Module):
    """Sequences of beats from the posterior.

    Attributes:
        times: in seconds, each sequence filled up with +∞.
        log_density: of each sequence, up to a constant.
        shift_rate: the share of shifts accepted since the draw before.
        jump_rate: the same for splits and merges.
    """

    times: Float[Array, "chains draws capacity"]
    log_density: Float[Array, "chains draws"]
    shift_rate: Float[Array, "chains draws"]
    jump_rate: Float[Array, "chains draws"]


def sample_beats(
    key: PRNGKeyArray,
    start: Times,
    prior: Renewal,
    duration: Scalar,
    likelihood: Likelihood = None,
    *,
    chains: int = 4,
    warmup: int = 25,
    draws: int = 100,
    sweeps: int = 8,
) -> BeatDraws:
    """Draw beat sequences by shifts, splits and merges, run by `numpyro.infer.MCMC`.

    Args:
        key: the source of randomness.
        start: where each chain begins. The sampler explores around the beats of `estimate_beats`,
            but does not find them from afar. Fill it up with +∞: its length is the most beats.
        prior: of the beat times.
        duration: beats lie from 0 to this many seconds.
        likelihood: `IntervalScores`; or any function from times to a log likelihood, such as a
            Gaussian process's, which allows only one shift a sweep; or None to draw from the prior.
        chains: how many run.
        warmup: the draws that each discards.
        draws: those that each keeps.
        sweeps: rounds of moves from one draw to the next.

    Returns:
        The sequences, with their log densities and the rates of acceptance.

    Raises:
        ValueError: if `start` does not ascend from 0 to `duration`, or a count is out of range.
    """
    check_count("warmup", warmup, 0)
    sizes = as_counts(1, chains=chains, draws=draws, sweeps=sweeps)
    start = check_times(start, duration)
    target = Target(prior, jnp.asarray(duration, start.dtype), likelihood)
    return _sample(key, start, target, int(warmup), *sizes)


@compiled
def _sample(
    key: Array, start: Times, target: Target, warmup: int, chains: int, draws: int, sweeps: int
) -> BeatDraws:
    def model() -> None:
        times = numpyro.sample("times", BeatTimes(target.prior, target.duration, len(start)))
        if callable(target.likelihood):
            numpyro.factor("y", target.likelihood(times))

    scores = target.likelihood if isinstance(target.likelihood, IntervalScores) else None
    mcmc = MCMC(
        ReversibleJump(model, sweeps=sweeps, scores=scores),
        num_warmup=warmup,
        num_samples=draws,
        num_chains=chains,
        chain_method=in_turn,
        progress_bar=False,
    )
    fields = "log_density", "shift_rate", "jump_rate"
    starts = {"times": jnp.tile(start, (chains, 1)) if chains > 1 else start}
    mcmc.run(key, init_params=starts, extra_fields=fields)
    return BeatDraws(mcmc.get_samples(True)["times"], **mcmc.get_extra_fields(True))
