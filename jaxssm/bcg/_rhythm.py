"""From the beats of a waveform to those of the heart, whose rhythm follows the breath."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import constrain_fn, potential_energy

from jaxssm.numerics import as_counts, cast, compiled, dot, in_turn

_TAILS = 2.0  # Student's degrees of freedom, so few that a premature beat is no surprise
_UNKNOWN = 300.0  # ms: the deviation of an interval that was not seen


class Delay(eqx.Module):
    """The prior on how the delay from the electrical beat to the mechanical one varies.

    Attributes:
        scatter: its deviation for each millisecond by which the interval before was unusual. The
            heart's filling changes the delay, and not in the same way in everyone.
        jitter: the median deviation of the rest of the delay, in ms.
        jitter_spread: the deviation of its logarithm between people.
    """

    scatter: float = 0.04
    jitter: float = 1.2
    jitter_spread: float = 0.4


class _Beats(dist.Distribution):
    """Times whose intervals, less their `expected` values, are autoregressive."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("expected", "carry", "spread", "joined")

    def __init__(self, expected: Array, carry: Array, spread: Array, joined: Array) -> None:
        self.expected, self.carry, self.spread, self.joined = expected, carry, spread, joined
        super().__init__(event_shape=expected.shape, validate_args=False)

    def _noise(self) -> dist.Distribution:
        return dist.StudentT(_TAILS, 0, jnp.where(self.joined, self.spread, _UNKNOWN))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        def step(past: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            noise, joined = now
            surplus = noise + joined * (jnp.sum(past * self.carry, axis=-1))
            return jnp.stack([joined * surplus, past[..., 0]], axis=-1), surplus

        noise = jnp.moveaxis(self._noise().sample(key, sample_shape), -1, 0)
        rest = jnp.zeros((*sample_shape, 2), noise.dtype)
        _, surplus = lax.scan(step, rest, (noise, self.joined))
        return jnp.cumsum(self.expected + jnp.moveaxis(surplus, 0, -1), axis=-1)

    def log_prob(self, value: Array, intermediates: None = None) -> Array:
        surplus = jnp.diff(value, prepend=0) - self.expected
        past = jnp.pad(self.joined * surplus, [(0, 0)] * (value.ndim - 1) + [(2, 0)])
        carried = self.carry[0] * past[..., 1:-1] + self.carry[1] * past[..., :-2]
        return self._noise().log_prob(surplus - self.joined * carried).sum(axis=-1)


def rhythm_model(
    errors: Float[Array, " beats"],
    breath: Float[Array, "beats parts"],
    joined: Bool[Array, " beats"],
    measured: Float[Array, " beats"] | None = None,
    delay: Delay = Delay(),  # noqa: B008
) -> None:
    """The heart's own beats, and the times measured from their waveform. All are in milliseconds.

        interval_k = mean + coupling · breath_k + s_k
        s_k = a₁ s_k−1 + a₂ s_k−2 + spread · Student's t
        measured_k ~ N(beats_k, jitter² + (scatter · d_k)² + errors_k²)

    Interval k ends at beat k, the first begins at time zero, and d_k = interval_k − mean. The sites
    are "mean", "coupling", "carry" (the partial correlations that give a₁ and a₂), "spread",
    "beats", "jitter" and "measured".

    Args:
        errors: the deviation of each measured time.
        breath: measures of breathing at each beat, each of unit variance. The chest's movement and
            its Hilbert transform allow any lag.
        joined: False for the first beat, and for each that follows a gap.
        measured: the times, if they are observed.
        delay: the prior of `jitter`, and `scatter`.
    """
    mean = numpyro.sample("mean", dist.Normal(850.0, 250.0))
    parts = breath.shape[1:]
    coupling = numpyro.sample("coupling", dist.Normal(0.0, 30.0).expand(parts).to_event())
    carry = numpyro.sample("carry", dist.Uniform(-0.98, 0.98).expand([2]).to_event())
    spread = numpyro.sample("spread", dist.LogNormal(jnp.log(12.0), 1.0))
    weights = jnp.stack([carry[0] * (1 - carry[1]), carry[1]])
    beats = numpyro.sample("beats", _Beats(mean + dot(breath, coupling), weights, spread, joined))

    jitter = numpyro.sample("jitter", dist.LogNormal(jnp.log(delay.jitter), delay.jitter_spread))
    surplus = joined * (jnp.diff(beats, prepend=0) - mean)
    sd = jnp.sqrt(jitter**2 + (delay.scatter * surplus) ** 2 + errors**2)
    numpyro.sample("measured", dist.Normal(beats, sd).to_event(), obs=measured)


def sample_rhythm(
    key: PRNGKeyArray,
    measured: Float[Array, " beats"],
    errors: Float[Array, " beats"],
    breath: Float[Array, "beats parts"],
    joined: Bool[Array, " beats"],
    delay: Delay = Delay(),  # noqa: B008
    *,
    chains: int = 4,
    warmup: int = 150,
    draws: int = 100,
) -> dict[str, Float[Array, "chains draws ..."]]:
    """Sample `rhythm_model` with NumPyro's NUTS. The other arguments are those of `rhythm_model`.

    Args:
        key: the source of randomness.
        chains: how many run.
        warmup: the draws that each discards.
        draws: those that each keeps.

    Returns:
        The draws of each site, by name.

    Raises:
        ValueError: if a count is under 1.
    """
    sizes = as_counts(1, chains=chains, warmup=warmup, draws=draws)
    return _sample(key, measured, errors, breath, joined, cast(delay, measured.dtype), *sizes)


@compiled
def _sample(
    key: PRNGKeyArray,
    measured: Array,
    errors: Array,
    breath: Array,
    joined: Array,
    delay: Delay,
    chains: int,
    warmup: int,
    draws: int,
) -> dict[str, Array]:
    intervals = jnp.diff(measured, prepend=0)
    usual = jnp.nanmedian(jnp.where(joined, intervals, jnp.nan))
    changes = jnp.where(joined[1:] & joined[:-1], jnp.abs(jnp.diff(intervals)), jnp.nan)
    usual = jnp.nan_to_num(usual, nan=850)
    steps = jnp.nan_to_num(jnp.nanmedian(changes), nan=12) + 1

    def widths(log_jitter: Array) -> Array:
        """About each beat's posterior deviation, which both its time and the rhythm limit."""
        own = errors**2 + (delay.scatter * joined * (intervals - usual)) ** 2
        return (1 / (jnp.exp(2 * log_jitter) + own) + 4 / steps**2) ** -0.5

    def sites_of(free: dict[str, Array]) -> dict[str, Array]:
        """Without constraints, from numbers whose posterior deviations are all near one."""
        sites = {
            "mean": usual + steps / 3 * free["mean"],
            "coupling": steps / 10 * free["coupling"],
            "carry": 0.15 * free["carry"],
            "spread": jnp.log(steps / 2) + 0.1 * free["spread"],
            "jitter": jnp.log(delay.jitter) + 0.15 * free["jitter"],
        }
        return sites | {"beats": measured + widths(sites["jitter"]) * free["beats"]}

    def energy(free: dict[str, Array]) -> Array:
        sites = sites_of(free)
        volume = jnp.log(widths(sites["jitter"])).sum()
        return potential_energy(rhythm_model, *given, sites) - volume

    given: tuple[tuple, dict] = (errors, breath, joined, measured, delay), {}
    shapes = {"coupling": breath.shape[1:], "carry": (2,), "beats": measured.shape}
    shapes |= dict.fromkeys(("mean", "spread", "jitter"), ())
    keys, lead = jax.random.split(key, len(shapes) + 1), (chains,) * (chains > 1)
    starts = {
        name: jax.random.normal(own, lead + shape, measured.dtype)
        for own, (name, shape) in zip(keys[1:], shapes.items(), strict=True)
    }
    kernel = NUTS(potential_fn=energy, step_size=0.1, max_tree_depth=6, adapt_mass_matrix=False)
    sizes = {"num_warmup": warmup, "num_samples": draws, "num_chains": chains}
    mcmc = MCMC(kernel, **sizes, chain_method=in_turn, progress_bar=False)
    mcmc.run(keys[0], init_params=starts)
    constrained = jax.vmap(jax.vmap(lambda x: constrain_fn(rhythm_model, *given, sites_of(x))))
    return constrained(mcmc.get_samples(group_by_chain=True))
