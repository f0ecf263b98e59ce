"""One sweep of the sampler. Everything here takes a batch of sequences.

The true features ρ are never drawn. Given the path, a segment's estimate is Gaussian about its
state's mean, with the sum of the two variances. Drawing ρ would pin each state's variance to its
last value whenever the segments' own variances are the larger, as they are for short segments.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxssm.lattice._inference import emissions, paired_chain
from jaxssm.lattice._model import UNLABELLED, Features, FusionModel, Prior

GAMMA_TRIALS = 12  # Each is accepted over 95% of the time, so all fail once in 10¹⁵.

Shapes = dict[str, tuple[int, ...]]
_TABLES = ("initial", "transition", "label_initial", "label_transition")
_METROPOLIS_STEPS = 2


def draw_noise(
    key: PRNGKeyArray, uniform: Shapes, normal: Shapes, dtype: DTypeLike
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Independent uniforms on (0, 1) and standard normals, in arrays of the given shapes."""
    sizes = [sum(map(math.prod, shapes.values())) for shapes in (uniform, normal)]
    flat = jax.random.uniform(key, (sum(sizes),), dtype, minval=jnp.finfo(dtype).eps / 2)
    # The barriers stop XLA from compiling a copy of the generator into each consumer.
    flat = lax.optimization_barrier(flat)
    gaussian = lax.optimization_barrier(math.sqrt(2) * lax.erf_inv(2 * flat[sizes[0] :] - 1))
    return _divide(flat[: sizes[0]], uniform), _divide(gaussian, normal)


def _divide(flat: Array, shapes: Shapes) -> dict[str, Array]:
    parts = jnp.split(flat, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
    return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def log_gamma(
    shape: Float[Array, " n"], normal: Float[Array, "trials n"], uniform: Float[Array, "trials+1 n"]
) -> Float[Array, " n"]:
    """The logarithms of Gamma(shape, 1) draws, by Marsaglia and Tsang's rejection method."""
    # Gamma(a) is Gamma(a + 1) · U^(1/a), which also serves a < 1.
    scale = shape[None] + 2 / 3
    step = normal * lax.rsqrt(9 * scale)
    log_cube = 3 * jnp.log1p(jnp.maximum(step, -1))
    accepted = jnp.log(uniform[1:]) < normal**2 / 2 + scale * (log_cube - jnp.expm1(log_cube))
    first = jnp.take_along_axis(log_cube, jnp.argmax(accepted, axis=0)[None], axis=0)
    return (jnp.log(scale) + first)[0] + jnp.log(uniform[0]) / shape


def sweep(
    key: PRNGKeyArray, model: FusionModel, features: Features, labels: Array, prior: Prior
) -> tuple[FusionModel, Float[Array, "sensors features"]]:
    """Draw whole paths and the indicators given the model, and then the model and β given those."""
    classes, size = model.label_initial.shape[-1], model.means.shape
    gammas = sum(getattr(model, name).size for name in _TABLES) + model.means[0].size
    gammas += 2 * (size[1] if prior.tied_reliability else model.reliability.size)
    uniform, normal = draw_noise(
        key,
        uniform={
            "paths": labels.T.shape,
            "reliable": features.observed.shape,
            "gamma": (GAMMA_TRIALS + 1, gammas),
            "variances": (_METROPOLIS_STEPS, 2, *size),
            "labels": (3,),
        },
        normal={
            "gamma": (GAMMA_TRIALS, gammas),
            "means": size,
            "labels": (classes, classes),
            "variances": (_METROPOLIS_STEPS, *size),
        },
        dtype=model.means.dtype,
    )

    log_emissions, odds = jax.vmap(emissions, (None, 0))(model, features)
    states, drawn = jnp.divmod(_draw_paths(model, log_emissions, labels, uniform["paths"]), classes)
    odds = jnp.take_along_axis(odds, states[..., None, None], axis=2)[:, :, 0]
    reliable = uniform["reliable"] < jax.nn.sigmoid(odds)

    counts = _counts(model, states, drawn, reliable, features.observed, labels)
    noise = normal["gamma"], uniform["gamma"]
    tables, rate = _draw_conjugate(counts, model.variances, prior, *noise)
    assigned = _Assigned(features, states, reliable, size[0])
    means = assigned.draw_means(model.variances, prior, normal["means"])
    noise = normal["variances"], uniform["variances"]
    variances = assigned.draw_variances(means, model.variances, prior.shape, rate, *noise)
    noise = normal["labels"], uniform["labels"]
    tables["label_transition"] = _move_labels(tables, states, labels, prior.counts, *noise)
    return FusionModel(**tables, means=means, variances=variances), rate


def _draw_paths(
    model: FusionModel,
    log_emissions: Array,
    labels: Array,
    uniform: Float[Array, "steps sequences"],
) -> Int[Array, "sequences steps"]:
    """Forward filtering and backward sampling of the pairs of state and label.

    No move is forbidden, so rescaled probabilities are safe, and faster than the logs of `hmm`.
    """
    chains = jax.vmap(paired_chain, (None, 0, 0), (None, None, 2))
    initial, moves, logs = chains(model, log_emissions, labels)
    least = jnp.finfo(logs.dtype).tiny ** 0.5
    initial, moves = jnp.maximum(initial, least), jnp.maximum(moves, least)

    def forward(expected: Array, weights: Array) -> tuple[Array, Array]:
        belief = expected * weights
        belief /= belief.sum(axis=0, keepdims=True)
        return moves.T @ belief, belief

    def back(onward: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        below = jnp.tri(len(moves), dtype=moves.dtype) @ (now[0] * onward)
        pair = jnp.sum(below[:-1] < (now[1] * below[-1])[None], axis=0)
        return moves[:, pair], pair

    weights = jnp.exp(logs - logs.max(axis=1, keepdims=True))
    _, beliefs = lax.scan(forward, jnp.broadcast_to(initial[:, None], logs.shape[1:]), weights)
    return lax.scan(back, jnp.ones_like(beliefs[0]), (beliefs, uniform), reverse=True)[1].T


def unpadded(observed: Array, labels: Array) -> Bool[Array, "sequences steps"]:
    """False after a sequence's last observation or label, where the chain sums to one."""
    informative = jnp.any(observed, axis=-1) | (labels != UNLABELLED)
    steps = jnp.arange(labels.shape[1])[None]
    return steps <= jnp.max(jnp.where(informative, steps, -1), axis=1, keepdims=True)


def _counts(
    model: FusionModel,
    states: Int[Array, "sequences steps"],
    classes: Int[Array, "sequences steps"],
    reliable: Bool[Array, "sequences steps sensors"],
    observed: Bool[Array, "sequences steps sensors"],
    labels: Int[Array, "sequences steps"],
) -> dict[str, Array]:
    dtype = model.means.dtype
    real = unpadded(observed, labels)

    def tally(like: Array, weights: Array, *index: Array) -> Array:
        return jnp.zeros(like.shape, dtype).at[index].add(weights.astype(dtype))

    before, after = (slice(None), slice(-1)), (slice(None), slice(1, None))
    outcomes = jnp.stack([reliable, observed & ~reliable], axis=-1)
    return {
        "initial": tally(model.initial, real[:, 0], states[:, 0]),
        "transition": tally(model.transition, real[after], states[before], states[after]),
        "label_initial": tally(model.label_initial, real[:, 0], states[:, 0], classes[:, 0]),
        "label_transition": tally(
            model.label_transition, real[after], states[after], classes[before], classes[after]
        ),
        "reliability": tally(jnp.stack([model.reliability] * 2, axis=-1), outcomes, states),
    }


def _draw_conjugate(
    counts: dict[str, Array], variances: Array, prior: Prior, normal: Array, uniform: Array
) -> tuple[dict[str, Array], Float[Array, "sensors features"]]:
    """The tables of probabilities, and β."""
    if prior.tied_reliability:
        counts = counts | {"reliability": counts["reliability"].sum(axis=0, keepdims=True)}
    shapes = {name: count + prior.counts for name, count in counts.items()}
    shapes["rate"] = jnp.full_like(variances[0], prior.hyper_shape + len(variances) * prior.shape)
    flat, unravel = ravel_pytree(shapes)
    logs = unravel(log_gamma(flat, normal, uniform))
    rate = jnp.exp(logs.pop("rate")) / (prior.hyper_rate + jnp.sum(1 / variances, axis=0))
    tables = {name: jax.nn.softmax(log, axis=-1) for name, log in logs.items()}
    eps = jnp.finfo(flat.dtype).eps
    reliability = jnp.clip(tables["reliability"][..., 0], eps, 1 - eps)
    return tables | {"reliability": jnp.broadcast_to(reliability, variances.shape[:2])}, rate


def _move_labels(
    tables: dict, states: Array, labels: Array, counts: float, normal: Array, uniform: Array
) -> Array:
    """A Metropolis step on one state's label transitions, with the unknown labels summed out.

    In a state that has few known labels, drawn ones would hold the table close to its last value.
    """
    old = tables["label_transition"]
    state, scale = (uniform[0] * len(old)).astype(int), 0.2 * 15 ** uniform[1]
    new = old.at[state].set(jax.nn.softmax(jnp.log(old[state]) + scale * normal))
    both, classes = jnp.stack([old, new]), jnp.arange(old.shape[-1])
    allowed = (labels.T[..., None] == UNLABELLED) | (labels.T[..., None] == classes[None, None])

    # Probabilities, and not the logarithms of `hmm`, which would slow each sweep.
    def step(belief: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        belief = jnp.sum(belief[..., None] * both[:, now[0]], axis=2) * now[1][None]
        total = belief.sum(axis=2, keepdims=True)
        return belief / total, total

    first = jnp.stack([tables["label_initial"][states[:, 0]] * allowed[0]] * 2)
    totals = lax.scan(step, first, (states.T[1:], allowed[1:]))[1]
    scores = jnp.log(totals).sum(axis=(0, 2, 3)) + counts * jnp.log(both[:, state]).sum(axis=(1, 2))
    return jnp.where(jnp.log(uniform[2]) < scores[1] - scores[0], new, old)


class _Assigned:
    """The reliable segments, each with its state."""

    def __init__(self, features: Features, states: Array, reliable: Array, size: int) -> None:
        shape = (states.size, *features.means.shape[2:])
        self.estimates = features.means.reshape(shape)
        self.errors = features.variances.reshape(shape)
        self.reliable = reliable.reshape(*shape[:2], 1)
        self.states, self.size = states.ravel(), size

    def total(self, values: Array) -> Float[Array, "states sensors features"]:
        return jax.ops.segment_sum(jnp.where(self.reliable, values, 0), self.states, self.size)

    def draw_means(self, variances: Array, prior: Prior, normal: Array) -> Array:
        weights = 1 / (variances[self.states] + self.errors)
        precision = self.total(weights) + prior.spread[None] ** -2
        pull = self.total(weights * self.estimates) + (prior.center / prior.spread**2)[None]
        return pull / precision + normal * lax.rsqrt(precision)

    def draw_variances(
        self, means: Array, start: Array, shape: float, rate: Array, normal: Array, uniform: Array
    ) -> Array:
        """Random-walk Metropolis on each log-variance; they are independent given the path."""
        squares = (self.estimates - means[self.states]) ** 2
        # The best step lies between that for exact features and that for the prior alone.
        finest = 2 * lax.rsqrt(self.total(jnp.ones_like(squares)) / 2 + shape)
        factors = jnp.exp(normal * finest[None] * (2 / shape**0.5 / finest[None]) ** uniform[:, 0])

        def step(current: Array, noise: tuple[Array, Array]) -> tuple[Array, None]:
            factor, threshold = noise
            proposal = current * factor
            old, new = (x[self.states] + self.errors for x in (current, proposal))
            gain = self.total(squares * (new - old) / (new * old) - jnp.log(new / old)) / 2
            gain += rate[None] * (1 / current - 1 / proposal) - shape * jnp.log(factor)
            return jnp.where(threshold < jnp.exp(gain), proposal, current), None

        return lax.scan(step, start, (factors, uniform[:, 1]))[0]
