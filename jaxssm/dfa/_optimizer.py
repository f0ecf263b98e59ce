"""The steps of the posterior: natural gradients with momentum, as optax optimisers.

The curvature of the bound spans many orders of magnitude, from a drift's pattern to a spare unit's
weights. The posterior's own variances measure it, so they scale each step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from jaxssm.dfa._drive import Drive
from jaxssm.dfa._factors import Factors, by_block, curvatures, natural_step
from jaxssm.dfa._model import Data, Networks, innovation_counts, log_joint, moments
from jaxssm.dfa._network import Moments, Network
from jaxssm.dfa._priors import Gaussian

HELD = 60  # For this many iterations the weights' priors are held, so nothing is pruned untried.

_slope = jax.grad(log_joint, argnums=1)


def settled(networks: Networks, factors: Factors, data: Data, rate: Float[Array, ""]) -> Factors:
    return natural_step(factors, _slope(networks, factors, data), rate, data.length)


def _redriven(networks: Networks, factors: Factors, data: Data, learn: bool) -> Factors:
    """With the best q(z) for these factors. `learn` updates the chains' parameters first."""
    drive, counts = factors.drive, innovation_counts(factors, data)
    assert drive is not None
    # The slope by a step's trust is -½ of its mean's squared innovation, in units of Q.
    energies = jnp.where(counts, factors.unseen - 2 * _slope(networks, factors, data).trust, 0)
    frames = drive.per_frame(energies), drive.per_frame(counts)
    return _with(factors, (drive.learnt(*frames) if learn else drive).given(*frames))


def first_driven(
    networks: Networks, factors: Factors, data: Data, drive: Drive, learn: bool
) -> Factors:
    """From factors whose variance does not switch, to factors that follow `drive`."""
    (pieces, steps, _), blocks = factors.pieces.shape, len(drive.levels)
    factors = factors._replace(trust=jnp.ones((pieces, blocks, steps), factors.means.dtype))
    slope, counts = _slope(networks, factors, data), innovation_counts(factors, data)
    unseen = by_block(curvatures(slope)[1] * factors.pairs, blocks) / counts[0].sum(axis=1)
    frames = drive.per_frame(-2 * slope.trust), drive.per_frame(counts)
    drive = drive.guessed(*frames, jnp.clip(1 - unseen, 1 / steps, 1), learn)
    return settled(networks, _with(factors, drive), data, jnp.ones((), unseen.dtype))


def _with(factors: Factors, drive: Drive) -> Factors:
    trust = drive.expected(1 / drive.levels, factors.means.shape[-2])
    return factors._replace(drive=drive, trust=trust)


class _Pace(NamedTuple):
    """Momentum builds while the bound rises. A fall ends it, and a fall without it slows down."""

    loss: Float[Array, ""]
    streak: Float[Array, ""]
    rate: Float[Array, ""]

    @classmethod
    def start(cls, like: Array) -> "_Pace":
        return cls(*(jnp.array(value, like.dtype) for value in (jnp.inf, 0, 1)))

    def after(self, loss: Array) -> "_Pace":
        fell = loss > self.loss
        slower = jnp.where(self.streak < 5, 0.7 * self.rate, self.rate)
        rate = jnp.where(fell, slower, jnp.minimum(1.03 * self.rate, 1))
        return _Pace(loss, jnp.where(fell, 0, self.streak + 1), rate)

    @property
    def momentum(self) -> Float[Array, ""]:
        return self.streak / (self.streak + 3)


class _State(NamedTuple):
    pace: _Pace
    velocity: Networks
    iteration: Int[Array, ""]


def _following(
    networks: Networks, factors: Factors, data: Data, rate: Array, learn: bool = False
) -> Factors:
    """The update that takes the factors, and any drive, towards their best for these networks."""
    driven = factors if factors.drive is None else _redriven(networks, factors, data, learn)
    return optax.tree.sub(settled(networks, driven, data, rate), factors)


def factors_only(
    networks: Networks, data: Data, learn: bool
) -> optax.GradientTransformationExtraArgs:
    """For `Factors` alone. `learn` includes the parameters of their drive."""

    def update(_: Any, pace: _Pace, factors: Factors, *, value: Array, **__: Any) -> tuple:
        pace = pace.after(value)
        return _following(networks, factors, data, pace.rate, learn), pace

    return optax.GradientTransformationExtraArgs(lambda factors: _Pace.start(factors.means), update)  # type: ignore[arg-type]


def everything(data: Data) -> optax.GradientTransformationExtraArgs:
    """For `Networks` and `Factors`. The first lead with Nesterov's momentum; the others follow."""

    def init(params: tuple[Networks, Factors]) -> _State:
        return _State(_Pace.start(data.y), optax.tree.zeros_like(params[0]), jnp.int32(0))

    def update(gradient: tuple, state: _State, params: tuple, *, value: Array, **_: Any) -> tuple:
        (networks, factors), pace = params, state.pace.after(value)
        parts = zip(networks, gradient[0], moments(networks, factors, data), strict=True)
        step = Networks(*(_natural(*part, state.iteration < HELD) for part in parts))
        step = optax.tree.scale(pace.rate, step)
        velocity = optax.tree.add_scale(step, pace.momentum, state.velocity)
        move = optax.tree.add_scale(step, pace.momentum, velocity)
        follow = _following(optax.apply_updates(networks, move), factors, data, pace.rate)
        return (move, follow), _State(pace, velocity, state.iteration + 1)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _natural(network: Network, gradient: Network, sums: Moments, held: Array) -> Network:
    """The step for one network, from the gradient of the loss.

    All parts move at once, so those that pull on each other go half way.
    """
    step = jax.tree.map(_newton, network, gradient, is_leaf=lambda x: isinstance(x, Gaussian))
    mean, log_sd = optax.tree.sub(network.best_weights(sums), network.weights)
    hidden = Gaussian(step.hidden.mean, jnp.where(held, 0, step.hidden.log_sd))
    relevance = optax.tree.where(held, optax.tree.zeros_like(step.relevance), step.relevance)
    return Network(hidden, Gaussian(mean, log_sd / 2), relevance, step.noise)


def _newton(q: Gaussian, gradient: Gaussian) -> Gaussian:
    """Half of Newton's step, within limits. The gradient by log_sd holds the curvature."""
    shrink = jnp.maximum(1 + gradient.log_sd, 0.5)
    mean = -q.variance / shrink * gradient.mean
    return Gaussian(jnp.clip(mean / 2, -0.25, 0.25), -jnp.log(shrink) / 4)
