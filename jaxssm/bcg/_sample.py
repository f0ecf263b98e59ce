"""Reversible-jump MCMC over beat times, from start to draws."""

import equinox as eqx
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer import MCMC

from jaxssm.bcg._checks import check_times
from jaxssm.bcg._kernel import ReversibleJump
from jaxssm.bcg._model import BeatTimes
from jaxssm.bcg._moves import Likelihood, Target
from jaxssm.bcg._renewal import Renewal, Scalar, Times
from jaxssm.bcg._template import IntervalScores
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
