"""Reversible-jump MCMC over beat times, as a NumPyro kernel."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from jaxssm.bcg._checks import check_times
from jaxssm.bcg._moves import Likelihood, Point, Target, jump, shift
from jaxssm.bcg._renewal import Renewal, Scalar, Times
from jaxssm.numerics import check_count, compiled, in_turn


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


class _State(NamedTuple):
    draw: BeatDraws
    point: Point
    rng_key: PRNGKeyArray


class ReversibleJump(MCMCKernel):
    """One step is `sweeps` rounds of shifts, each followed by a split or a merge."""

    sample_field = "draw"

    def __init__(self, target: Target, sweeps: int) -> None:
        self._target, self._sweeps = target, sweeps

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> _State:
        point, zero = self._target.at(init_params), jnp.zeros((), init_params.dtype)
        return _State(BeatDraws(point.times, point.log_density, zero, zero), point, rng_key)

    def sample(self, state: _State, model_args: Any, model_kwargs: Any) -> _State:
        def sweep(point: Point, keys: PRNGKeyArray) -> tuple[Point, Array]:
            point, shifted = shift(keys[0], self._target, point)
            point, jumped = jump(keys[1], self._target, point)
            return point, jnp.stack([shifted, jumped])

        keys = jax.random.split(state.rng_key, (self._sweeps + 1, 2))
        point, accepted = lax.scan(sweep, state.point, keys[1:])
        draw = BeatDraws(point.times, point.log_density, *accepted.mean(axis=0))
        return _State(draw, point, keys[0, 0])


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
    """
    given = {"chains": chains, "warmup": warmup, "draws": draws, "sweeps": sweeps}
    for name, size in given.items():
        check_count(name, size, 0 if name == "warmup" else 1)
    sizes = map(int, given.values())
    start = check_times(start, duration)
    return _sample(
        key, start, Target(prior, jnp.asarray(duration, start.dtype), likelihood), *sizes
    )


@compiled
def _sample(
    key: PRNGKeyArray,
    start: Times,
    target: Target,
    chains: int,
    warmup: int,
    draws: int,
    sweeps: int,
) -> BeatDraws:
    mcmc = MCMC(
        ReversibleJump(target, sweeps),
        num_warmup=warmup,
        num_samples=draws,
        num_chains=chains,
        chain_method=in_turn,
        progress_bar=False,
    )
    mcmc.run(key, init_params=jnp.tile(start, (chains, 1)) if chains > 1 else start)
    return mcmc.get_samples(group_by_chain=True)
