"""Cyclic reduction of a symmetric block-tridiagonal matrix J whose interior blocks are all alike.

Eliminating every second state of such a chain leaves one of the same form and half the length; a
chain of even length loses its last state first. All states of a level share one small
factorisation, so the work on vectors is matrix products.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from jaxssm.numerics import serial

Length = int | Int[Array, ""]

_LAST, _INTERIOR, _FIRST = range(3)
_MAX_GROUP_INPUTS, _MAX_GROUP_STATES = 64, 150
_TILES = 48


class Chain(NamedTuple):
    """The blocks of J. A state's diagonal block is `local` and what its two sides add."""

    local: Float[Array, "states states"]
    link: Float[Array, "two_states two_states"]  # added to each pair of neighbours
    first: Float[Array, "states states"]  # added to the first state


class Covariances(NamedTuple):
    """Sums of blocks of J⁻¹."""

    pairs: Float[Array, "two_states two_states"]  # over all pairs of neighbours
    total: Float[Array, "states states"]  # over all states
    first: Float[Array, "states states"]
    last: Float[Array, "states states"]


# For each elimination, what gives a state from its two neighbours and its own right-hand side.
Factors = Float[Array, "eliminations states three_states"]


def _eliminations(steps: int, length: Length) -> tuple[np.ndarray, np.ndarray]:
    """The kind and the stride of each elimination. A static length skips those that it lacks."""
    plan = [
        (kind, 2**level)
        for level in range((steps - 1).bit_length())
        for kind in (_LAST, _INTERIOR)
        if not isinstance(length, int) or _count(kind, 2**level, length)
    ]
    kinds, strides = np.array([*plan, (_FIRST, steps)], dtype=np.int32).T
    return kinds, strides


def _count(kind: int | np.ndarray, stride: int | np.ndarray, length: Length) -> Any:
    """How many states an elimination removes."""
    links = (length - 1) // stride
    return (kind == _LAST) * (links % 2) + (kind == _INTERIOR) * (links // 2) + (kind == _FIRST) * 1


@serial
def half_solve(inner: Array, rows: Array) -> tuple[Array, Array]:
    factor = lax.linalg.cholesky(inner, symmetrize_input=False)
    return factor, lax.linalg.triangular_solve(factor, rows.mT, left_side=True, lower=True).mT


@serial
def _whole_solve(inner: Array, rows: Array) -> Array:
    factor = lax.linalg.cholesky(inner, symmetrize_input=False)
    return cho_solve((factor, True), rows.T).T


def eliminate(inner: Array, link: Array) -> tuple[Array, Array, Array]:
    """For a state between two links: what its neighbours' blocks lose, its factor, its pivots."""
    states = len(inner)
    rows = [-link[:states, states:], -link[states:, :states], jnp.eye(states, dtype=link.dtype)]
    factor, half = half_solve(inner, jnp.concatenate(rows))
    sides = half[: 2 * states]
    return sides @ sides.T, half[2 * states :] @ half.T, jnp.diagonal(factor)


def factorize(chain: Chain, steps: int, length: Length) -> tuple[Float[Array, ""], Factors]:
    """log|J| for a chain of `length` states, at most `steps`, and its factors."""
    states, dtype = len(chain.local), chain.local.dtype
    on_diagonal = np.kron(np.eye(2, dtype=bool), np.ones((states, states), dtype=bool))

    def level(carry: tuple, item: tuple) -> tuple[tuple, tuple]:
        (link, last), (kind, count) = carry, item
        outgoing, incoming = link[:states, :states], link[states:, states:]
        before = jnp.where(kind == _FIRST, chain.first, incoming)
        after = jnp.where(kind == _INTERIOR, outgoing, last)
        schur, factor, pivots = eliminate(chain.local + before + after, link)
        last = jnp.where((kind == _LAST) & (count > 0), outgoing - schur[:states, :states], last)
        link = jnp.where(kind == _INTERIOR, jnp.where(on_diagonal, link, 0) - schur, link)
        return (link, last), (pivots, factor)

    kinds, strides = _eliminations(steps, length)
    counts = _count(kinds, strides, length).astype(dtype)
    start = chain.link, jnp.zeros_like(chain.local)
    _, (pivots, factors) = lax.scan(level, start, (kinds, counts))
    return 2 * jnp.sum(counts[:, None] * jnp.log(pivots)), factors


def covariances(factors: Factors, steps: int, length: Length) -> Covariances:
    """Undo the eliminations, carrying only sums: no state's own block is ever stored."""
    states = factors.shape[1]

    def restore(carry: tuple[Array, Array], item: tuple) -> tuple[tuple[Array, Array], None]:
        (pairs, last), (kind, count, factor) = carry, item
        gain, inverse = factor[:, : 2 * states], factor[:, 2 * states :]
        interior = kind == _INTERIOR
        sides = jnp.where(interior, pairs, jnp.pad(last, (0, states)))
        cross = gain @ sides
        own = count * inverse + cross @ gain.T
        head, foot = pairs[:states, :states], pairs[states:, states:]
        up = cross[:, :states].T + jnp.where(interior, cross[:, states:], pairs[:states, states:])
        grown = jnp.block([[head + jnp.where(interior, own, last), up], [up.T, foot + own]])
        last = jnp.where(interior | (count == 0), last, own)
        return (jnp.where(count > 0, grown, pairs), last), None

    kinds, strides = _eliminations(steps, length)
    counts = _count(kinds, strides, length).astype(factors.dtype)
    first = factors[-1, :, 2 * states :]
    start = jnp.zeros((2 * states, 2 * states), factors.dtype), first
    items = kinds[:-1], counts[:-1], factors[:-1]
    (pairs, last), _ = lax.scan(restore, start, items, reverse=True)
    return Covariances(pairs, first + pairs[states:, states:], first, last)


def solve(
    chain: Chain,
    factors: Factors,
    inputs: Float[Array, "steps width"],
    lift: Float[Array, "width states"],
    start: Float[Array, " states"],
    length: Length,
) -> Float[Array, "steps states"]:
    """J⁻¹b, where b = inputs·lift, with `start` added to its first row.

    The first levels hold most of the work, so they are merged: one product takes each group of
    consecutive inputs to the group's two ends, and another takes the ends back to the states
    between. b is never formed. Rows from `length` on must be zero, and come back zero.
    """
    (steps, width), states = inputs.shape, len(start)
    group = _group_size(steps, width, states)
    rows, tail = -(-steps // group), (length - 1) // group
    inputs = jnp.pad(inputs, ((0, rows * group - steps), (0, 0))).reshape(rows, group * width)
    to_ends, to_states = _group_operators(chain, lift, group, (length - 1) % group)

    def by_group(vectors: Array, operators: Array) -> Array:
        last = lax.dynamic_slice_in_dim(vectors, tail, 1) @ operators[1]
        return lax.dynamic_update_slice_in_dim(vectors @ operators[0], last, tail, 0)

    pushed = by_group(inputs, to_ends)
    ends = pushed[:, :states] + jnp.concatenate([start[None], pushed[:-1, states:]])
    ends = _solve_ends(factors, ends, group, steps, length)
    known = jnp.concatenate([inputs, ends[:-2], ends[1:-1]], axis=1)
    inner = by_group(known, to_states)
    return jnp.concatenate([ends[:-2], inner], axis=1).reshape(-1, states)[:steps]


def _group_size(steps: int, width: int, states: int) -> int:
    """Larger groups leave fewer ends, but only a long chain repays making their operators."""
    largest = min(_MAX_GROUP_INPUTS / width, _MAX_GROUP_STATES / states + 1, (steps / 2) ** 0.25)
    return 2 ** int(np.log2(max(largest, 2)))


def _group_operators(chain: Chain, lift: Array, group: int, rest: Length) -> tuple[Array, Array]:
    """The two operators of a whole group, stacked on those of the `rest` states that end J."""
    (width, states), inner = lift.shape, group - 1
    position = np.arange(inner)
    counts = (np.array([inner, 0]) + np.array([0, 1]) * rest)[:, None, None]
    whole = np.array([True, False])[:, None, None]
    row, column = position[None, :, None], position[None, None, :]
    present = (row < counts) & (column < counts)
    up, down = chain.link[:states, states:], chain.link[states:, :states]

    def blocks(*terms: tuple[Array | np.ndarray, Array | np.ndarray]) -> Array:
        total = sum(jnp.where(m[:, :, None, :, None], x[None, None, :, None], 0) for m, x in terms)
        return jnp.reshape(total, (2, -1, inner * states))

    matrix = blocks(
        (present & (row == column), chain.local + chain.link[states:, states:]),
        ((row == column) & (whole | (row < counts - 1)), chain.link[:states, :states]),
        (present & (row + 1 == column), up),
        (present & (row == column + 1), down),
        (~present & (row == column), np.eye(states, dtype=lift.dtype)),
    )
    side, sample = np.arange(2)[None, :, None], np.arange(group)[None, :, None]
    last = (side == 1) & (column == inner - 1) & whole
    pull = blocks(((side == 0) & (column == 0) & (counts > 0), -up), (last, -down))
    lifted = blocks(((sample == column + 1) & (column < counts), lift))
    to_states = jax.vmap(_whole_solve)(matrix, jnp.concatenate([lifted, pull], axis=1))
    kept = jnp.pad(lift, ((0, inner * width), (0, states)))
    return kept[None] + to_states[:, : group * width] @ pull.mT, to_states


def _solve_ends(factors: Factors, rhs: Array, group: int, steps: int, length: Length) -> Array:
    """The remaining levels, in place. Tiles of one shape make each sweep a single loop.

    The result has two spare rows: idle slots read the first, which stays zero, and write the other.
    """
    rows, states = rhs.shape
    tile = max(8, -(-rows // _TILES))
    kinds, strides = _eliminations(steps, length)
    plan = [
        (which, first)
        for which, (kind, stride) in enumerate(zip(kinds, strides, strict=True))
        if stride >= group or kind == _FIRST
        for first in (range(0, _count(kind, stride, steps), tile) if kind == _INTERIOR else [0])
    ]
    which, first = np.array(plan, dtype=np.int32).T
    kind, stride = kinds[which, None, None], strides[which, None, None]
    nth = first[:, None, None] + np.arange(tile, dtype=np.int32)[None, :, None]
    center = (kind == _INTERIOR) * (2 * nth + 1) + (kind == _LAST) * ((length - 1) // stride)
    index = (center + np.arange(-1, 2, dtype=np.int32)[None, None]) * stride
    live = (nth < _count(kind, stride, length)) & (index >= 0) & (index < length)
    reads = live * (index // group) + ~live * rows
    writes = reads + ~live

    def read(vectors: Array, index: Array) -> Array:
        return vectors.at[index].get(mode="promise_in_bounds").reshape(tile, -1)

    def reduce(vectors: Array, item: tuple[Array, ...]) -> tuple[Array, None]:
        which, center, sides = item
        pushed = read(vectors, center) @ factors[which, :, : 2 * states]
        return vectors.at[sides].add(pushed.reshape(2 * tile, -1)), None

    def substitute(vectors: Array, item: tuple[Array, ...]) -> tuple[Array, None]:
        which, known, center = item
        return vectors.at[center].set(read(vectors, known) @ factors[which].T), None

    rhs = jnp.pad(rhs, ((0, 2), (0, 0)))
    rhs, _ = lax.scan(reduce, rhs, (which, reads[..., 1], writes[..., ::2].reshape(len(plan), -1)))
    known = reads[..., np.array([0, 2, 1])].reshape(len(plan), -1)
    return lax.scan(substitute, rhs, (which, known, writes[..., 1]), reverse=True)[0]
