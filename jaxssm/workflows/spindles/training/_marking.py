"""The model's upper level: whether a scorer marks a burst of the hidden chain.

    logit P(marked) = slopes · evidence + sleeper's effect − scorer's strictness

Marks update the prior, and without any it stands as it is.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import special

from jaxssm.io import computing
from jaxssm.numerics import compiled, in_turn, round_up
from jaxssm.workflows.spindles._events import matched
from jaxssm.workflows.spindles.features import Prepared
from jaxssm.workflows.spindles.training._bursts import Bursts

Draws = Mapping[str, Any]  # each with the leading axes (chains, draws)

_SITES = ("slopes", "strictness", "sleepers", "sleeper_spread")
_THINNING = 4


class Verdicts(NamedTuple):
    """A row for each burst and each scorer who read it."""

    evidence: Float[np.ndarray, "rows evidence"]
    sleeper: Int[np.ndarray, " rows"]
    scorer: Int[np.ndarray, " rows"]
    marked: Bool[np.ndarray, " rows"]
    real: Bool[np.ndarray, " rows"]  # False in the padding


def marking_model(
    verdicts: Verdicts | None, slopes: Array, strictness: Array, sleepers: int, scorers: int
) -> None:
    """`slopes` and `strictness` are the prior means. A slope of zero leaves its evidence out."""
    gains = numpyro.sample("gains", dist.Normal(1, 0.5).expand(slopes.shape).to_event())
    slopes = numpyro.deterministic("slopes", gains * slopes)
    strictness = numpyro.sample("strictness", dist.Normal(strictness).expand([scorers]).to_event())
    spread = numpyro.sample("sleeper_spread", dist.HalfNormal(0.5))
    # One more than there are, who has no marks, stands for any new sleeper.
    standard = numpyro.sample("standard", dist.Normal().expand([sleepers + 1]).to_event())
    effects = numpyro.deterministic("sleepers", spread * standard)
    if verdicts is not None:
        logits = jnp.dot(verdicts.evidence, slopes) - strictness[verdicts.scorer]
        law = dist.Bernoulli(logits=logits + effects[verdicts.sleeper]).mask(verdicts.real)
        numpyro.sample("marked", law.to_event(), obs=verdicts.marked)


def verdicts_on(
    recordings: Sequence[Prepared], bursts: Sequence[Bursts], scorers: Sequence[str]
) -> Verdicts | None:
    """None if no scorer read any burst."""
    rows = []
    for sleeper, (one, found) in enumerate(zip(recordings, bursts, strict=True)):
        read = one.labels()[found.spans.sum(axis=1) // 2] >= 0
        for name, marks in one.scorers.items():
            marked = matched(found.events[read], one._replace(marks=marks).searched_marks())
            real = np.ones_like(marked)
            who = sleeper * real, scorers.index(name) * real
            rows.append(Verdicts(found.evidence[read], *who, marked, real))
    if not (count := sum(len(row.real) for row in rows)):
        return None
    spare = round_up(count, least=256, per_octave=1) - count
    padding = jax.tree.map(lambda x: np.zeros_like(x, shape=(spare, *x.shape[1:])), rows[0])
    return jax.tree.map(lambda *parts: np.concatenate(parts), *rows, padding)


def sample_marking(
    seed: int, verdicts: Verdicts | None, prior: tuple[Sequence[float], float], *sizes: int
) -> Draws:
    """The sizes are the sleepers, scorers, chains, warmup and draws. The prior ignores the seed."""
    with computing():
        key = jax.random.fold_in(jax.random.key(0 if verdicts is None else seed), 1)
        slopes, strictness = (jnp.array(x, float) for x in prior)
        found = _sample(key, verdicts, slopes, strictness, *map(int, sizes))
        return {name: np.asarray(found[name]) for name in _SITES}


@compiled
def _sample(
    key: PRNGKeyArray, verdicts: Verdicts | None, slopes: Array, strictness: Array, *sizes: int
) -> dict[str, Array]:
    sleepers, scorers, chains, warmup, draws = sizes
    given = verdicts, slopes, strictness, sleepers, scorers
    if verdicts is None:
        found = Predictive(marking_model, num_samples=chains * draws)(key, *given)
        return jax.tree.map(lambda x: x.reshape(chains, draws, *x.shape[1:]), found)
    mcmc = MCMC(
        NUTS(marking_model),
        num_warmup=warmup // 2,
        num_samples=draws * _THINNING,
        thinning=_THINNING,
        num_chains=chains,
        chain_method=in_turn,
        progress_bar=False,
    )
    start = {
        "gains": jnp.ones_like(slopes),
        "strictness": jnp.full(scorers, strictness),
        "sleeper_spread": -jnp.ones(()),
        "standard": jnp.zeros(sleepers + 1),
    }
    starts = jax.tree.map(lambda x: jnp.stack([x] * chains), start) if chains > 1 else start
    mcmc.run(key, *given, init_params=starts)
    return mcmc.get_samples(group_by_chain=True)


def chances(
    draws: Draws, bursts: Bursts, sleeper: int | None = None, scorer: int | None = None
) -> Float[np.ndarray, " bursts"]:
    """The posterior chance of a mark. By default in a new sleeper, and the scorers' mean."""
    strictness = draws["strictness"][..., slice(None) if scorer is None else [scorer]]
    offsets = draws["sleepers"][..., [-1 if sleeper is None else sleeper]] - strictness
    logits = (draws["slopes"] @ bursts.evidence.T)[..., None, :] + offsets[..., None]
    return special.expit(logits).mean(axis=(0, 1, 2))


def best_threshold(chances: Float[np.ndarray, " bursts"]) -> float:
    """For true probabilities, it is half the best F1 that they lead one to expect."""
    hits = np.sort(chances)[::-1].cumsum()
    return float(np.max(hits / (np.arange(1, len(hits) + 1) + hits[-1]))) if len(hits) else 0.5
