"""Cyclic reduction of a symmetric block-tridiagonal matrix J whose interior blocks are all alike.

Eliminating every second state of such a chain leaves one of the same form and half the length; a
chain of even length loses its last state first. All states of a level share one small
factorisation, so the work on vectors is matrix products.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from jaxssm.lgssm._links import Link, join
from jaxssm.numerics import on_accelerator, serial

Length = int | Int[Array, ""]

_LAST, _INTERIOR, _FIRST = range(3)
_MAX_GROUP_INPUTS, _MAX_GROUP_STATES = 64, 150
_TILE = 8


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
def _whole_solve(inner: Array, rows: Array) -> Array:
    factor = lax.linalg.cholesky(inner, symmetrize_input=False)
    return cho_solve((factor, True), rows.T).T


def factorize(
    opening: Link, step: Link, end: Link, steps: int, length: Length
) -> tuple[Float[Array, ""], Factors, Float[Array, ""]]:
    """For a chain of `length` states, at most `steps`: log|J| over its prior's, and its factors.

    The third result is the worst loss to rounding on the way.
    """

    def level(carry: tuple[Link, Link], item: tuple) -> tuple[tuple, tuple]:
        (step, end), (kind, count) = carry, item
        early = optax.tree.where(kind == _FIRST, opening, step)
        link, factor, *costs = join(early, optax.tree.where(kind == _INTERIOR, step, end))
        end = optax.tree.where((kind == _LAST) & (count > 0), link, end)
        step = optax.tree.where((kind == _INTERIOR) & (count > 0), link, step)
        return (step, end), (factor, jnp.where(count > 0, jnp.stack(costs), 0))

    kinds, strides = _eliminations(steps, length)
    counts = _count(kinds, strides, length).astype(step.precision.dtype)
    _, (factors, costs) = lax.scan(level, (step, end), (kinds, counts))
    return jnp.sum(counts * costs[:, 0]), factors, jnp.max(costs[:, 1])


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
    lift: Float[Array, "width states"] | None,
    start: Float[Array, " states"],
    length: Length,
) -> Float[Array, "steps states"]:
    """J⁻¹b, where b = inputs·lift or else the inputs, with `start` added to its first row.

    The first levels hold most of the work, so they are merged: one product takes each group of
    consecutive inputs to the group's two ends, and another takes the ends back to the states
    between. b is never formed. Rows from `length` on must be zero, and come back zero.
    """
    (steps, width), states = inputs.shape, len(start)
    if (group := _group_size(steps, width, states)) == 1:
        rhs = inputs if lift is None else inputs @ lift
        return _solve_ends(factors, rhs.at[0].add(start), 1, steps, length)[:-1]
    lift = jnp.eye(states, dtype=start.dtype) if lift is None else lift
    rows, tail = -(-steps // group), (length - 1) // group
    inputs = jnp.pad(inputs, ((0, rows * group - steps), (0, 0))).reshape(rows, group * width)
    to_ends, to_states = _group_operators(chain, lift, group, (length - 1) % group)

    def by_group(vectors: Array, operators: Array) -> Array:
        last = lax.dynamic_slice_in_dim(vectors, tail, 1) @ operators[1]
        return lax.dynamic_update_slice_in_dim(vectors @ operators[0], last, tail, 0)

    pushed = by_group(inputs, to_ends)
    ends = pushed[:, :states] + jnp.concatenate([start[None], pushed[:-1, states:]])
    ends = _solve_ends(factors, ends, group, steps, length)
    known = jnp.concatenate([inputs, ends[:-1], ends[1:]], axis=1)
    inner = by_group(known, to_states)
    return jnp.concatenate([ends[:-1], inner], axis=1).reshape(-1, states)[:steps]


def _group_size(steps: int, width: int, states: int) -> int:
    """Larger groups leave fewer ends, but only a long chain repays making their operators."""
    largest = min(_MAX_GROUP_INPUTS / width, _MAX_GROUP_STATES / states + 1, (steps / 2) ** 0.25)
    return 2 ** int(np.log2(max(largest, 1)))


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


def _tiles(tile: int, group: int, steps: int, length: Length) -> tuple[Array, int]:
    """For each tile: its level's two eliminations and stride, its first pair within that level,
    and its place in the heap and that of what it leaves. Also the place of the first state.
    """
    kinds, strides = _eliminations(steps, length)
    places = {key: n for n, key in enumerate(zip(kinds.tolist(), strides.tolist(), strict=True))}
    plan, below, stride = [], 0, group
    while stride < steps:
        starts = range(0, (steps - 1) // (2 * stride) + 1, tile)
        own = [places.get((kind, stride), 0) for kind in (_INTERIOR, _LAST)]
        above = below + tile * len(starts) + 1
        plan += [(*own, stride, n, below + n, above + n // 2) for n in starts]
        below, stride = above, 2 * stride
    return jnp.asarray(np.array(plan, np.int32).reshape(-1, 6)), below


def _solve_ends(factors: Factors, rhs: Array, group: int, steps: int, length: Length) -> Array:
    """The remaining levels. The result has a spare row of zeros.

    The levels lie end to end in a heap of pairs of states. Tiles of one shape make each sweep a
    single loop.
    """
    rows, states = rhs.shape
    # Each tile has a fixed cost, and each level wastes part of one. An accelerator minds the first.
    half = rows / 16 if on_accelerator() else min(_TILE * (rows / states) ** 0.5, rows / 8)
    tile = 2 * int(max(2, half))
    plan, top = _tiles(tile, group, steps, length)
    blocks = factors.reshape(len(factors), states, 3, states).swapaxes(1, 2)

    def eliminated(item: Array, product: Callable[..., Array], *vectors: Array) -> Array:
        """For each pair's second state. The last state of an even chain has a factor of its own."""
        interior, last, stride, first = item[:4]
        links = (jnp.asarray(length, jnp.int32) - 1) // stride
        index = 2 * (first + np.arange(tile, dtype=np.int32)[:, None]) + 1
        row = (lax.dynamic_slice_in_dim(x, jnp.maximum(links // 2 - first, 0), 1) for x in vectors)
        own = jnp.where(index == links, product(blocks[last], *row), 0)
        return jnp.where(index < links, product(blocks[interior], *vectors), own)

    def read(heap: Array, item: Array, side: int) -> Array:
        return lax.dynamic_slice(heap, (item[4], np.int32(side), np.int32(0)), (tile, 1, states))[
            :, 0
        ]

    def write(heap: Array, new: Array, at: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(heap, lax.optimization_barrier(new), at, 0)

    def reduce(carry: tuple[Array, Array], item: Array) -> tuple[tuple[Array, Array], None]:
        heap, owed = carry
        even, odd = lax.optimization_barrier((read(heap, item, 0), read(heap, item, 1)))
        left, right = (eliminated(item, lambda f, x, n=n: x @ f[n], odd) for n in range(2))
        earlier = jnp.concatenate([jnp.where(item[3] > 0, owed, 0), right[:-1]])
        return (
            write(heap, (even + left + earlier).reshape(-1, 2, states), item[5]),
            right[-1:],
        ), None

    def substitute(heap: Array, item: Array) -> tuple[Array, None]:
        known = lax.dynamic_slice_in_dim(heap, item[5], tile // 2 + 1).reshape(-1, states)
        given = lax.optimization_barrier((known[:-2], known[1:-1], read(heap, item, 1)))
        odd = eliminated(item, lambda f, a, b, c: a @ f[0].T + b @ f[1].T + c @ f[2].T, *given)
        return write(heap, jnp.stack([given[0], odd], axis=1), item[4]), None

    heap = jnp.pad(rhs, ((0, 2 * (top + tile) - rows), (0, 0))).reshape(-1, 2, states)
    (heap, _), _ = lax.scan(reduce, (heap, jnp.zeros_like(rhs[:1])), plan)
    heap = heap.at[top, 0].set(blocks[-1, 2] @ heap[top, 0])
    return lax.scan(substitute, heap, plan, reverse=True)[0].reshape(-1, states)[: rows + 1]
