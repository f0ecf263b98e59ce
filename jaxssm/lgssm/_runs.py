"""Cyclic reduction of a chain with gaps.

Within a run of steps that observe the same channels, all blocks of J are alike. The run is cut into
hops, whose lengths are the binary digits of its own. Each hop is reduced to its two ends by factors
that all hops of its pattern share, and only those ends are then eliminated one by one.

The loops' lengths depend on the mask, so nothing here has a reverse derivative.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, Int

from jaxssm.lgssm._links import Link, blocks, join
from jaxssm.lgssm._reduction import Covariances, Length
from jaxssm.numerics import dot, half_solve, is_concrete, take

T = TypeVar("T")

_MOST_PATTERNS, _USUAL_PATTERNS = 16, 4
_ENTRIES = 2**20, 2**27  # the limits on what the hops' covariances may take
_TILE_ENTRIES = 1024


class Room(NamedTuple):
    """The most that a compiled program can hold."""

    patterns: int
    hops: int


class Runs(NamedTuple):
    patterns: Bool[Array, "patterns channels"]
    kinds: Int[Array, " steps"]  # each step's pattern; on padding, one past the last
    ends: Int[Array, " steps"]  # where the next run starts. The last step is a run of its own.
    fits: Bool[Array, ""]


class _Table(NamedTuple):
    """For each pattern and level: a hop's blocks, and the elimination that joins two such hops."""

    links: Float[Array, "patterns levels two_states two_states"]
    factors: Float[Array, "patterns levels states three_states"]
    log_dets: Float[Array, "patterns levels"]  # a hop's own share of what `posterior` gives


def room_for(
    masks: Bool[Array | np.ndarray, "sequences steps *channels"], states: int
) -> Room | None:
    """There is none for a mask that changes too often. A traced one is hoped to fit."""
    steps, patterns = masks.shape[1], _USUAL_PATTERNS if masks.ndim == 3 else 2
    most = min(steps // 2, int(np.clip(8 * steps * states, *_ENTRIES)) // states**2)
    if not is_concrete(masks):
        return Room(patterns, most)
    hops = distinct = 0
    for rows in np.asarray(masks).reshape(len(masks), steps, -1):
        starts = np.append(0, np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)) + 1)
        hops = max(hops, int(np.bitwise_count(np.diff(starts, append=steps)).sum()))
        distinct = max(distinct, len({row.tobytes() for row in rows[starts[: steps // 2]]}))
    hops += steps.bit_length() + 1  # Padding may cut a run anywhere.
    if hops > min(steps // 2, 2 * most) or distinct > _MOST_PATTERNS:
        return None
    enough = next(size for size in (128, most, 2 * most) if size >= hops)
    return Room(patterns if distinct <= patterns else _MOST_PATTERNS, enough)


def find(observed: Bool[Array, "steps channels"], length: Length, room: Room) -> Runs:
    def claim(kinds: Array, n: Array) -> tuple[Array, Array]:
        row = observed[jnp.argmin(kinds)]
        return jnp.where((kinds < 0) & (observed == row[None]).all(axis=1), n, kinds), row

    time = jnp.arange(len(observed), dtype=jnp.int32)
    kinds = jnp.where(time < length, -1, room.patterns).astype(jnp.int32)
    kinds, patterns = lax.scan(claim, kinds, jnp.arange(room.patterns, dtype=jnp.int32))
    starts = (kinds != jnp.roll(kinds, 1)) | (time == 0) | (time >= length - 1)
    later = jnp.append(jnp.where(starts, time, len(time))[1:], np.int32(len(time)))
    ends = lax.cummin(later, reverse=True)
    hops = jnp.sum(lax.population_count(ends - time), where=starts & (time < length))
    return Runs(patterns, kinds, ends, (kinds.min() >= 0) & (hops <= room.hops))


def posterior(
    first: Float[Array, "states states"],
    step: Link,
    end: Link,
    rhs: Float[Array, "steps states"],
    runs: Runs,
    length: Length,
    room: Room,
) -> tuple[Array, Array, Covariances, Array]:
    """J⁻¹·rhs, a log-determinant, the sums of J⁻¹, and each state's largest conditional variance.

    The determinant is J's times those of the steps' noises. The links and the total covariance
    have an entry for each pattern.
    """

    @sequential_vmap  # A batch of loops with lengths of their own would copy all at every turn.
    def each(first: Array, links: tuple, rhs: Array, runs: Runs, length: Array) -> tuple:
        return _Solver(first, links, runs, length, room).solve(rhs)

    return each(first, (step, end), rhs, runs, jnp.where(runs.fits, length, 0).astype(jnp.int32))


def _log2(n: Array) -> Array:
    return 31 - lax.clz(jnp.maximum(n, 1))


def _loop(count: Array | int, body: Callable, start: T) -> T:
    return lax.fori_loop(np.int32(0), jnp.asarray(count, jnp.int32), body, start)


class _Solver:
    """The heap has a row for each hop of each level: two vectors, for its first state and the next.

    On the way up they are what the hop adds to the right-hand side, and on the way down the means.
    """

    def __init__(self, first: Array, links: tuple, runs: Runs, length: Array, room: Room) -> None:
        self.first, self.links, self.runs, self.length, self.room = first, links, runs, length, room
        self.states, self.steps = len(first), len(runs.kinds)
        self.last_level = self.steps.bit_length()  # that of the last state, which has no link
        self.tile = max(_TILE_ENTRIES // self.states, 16)
        sizes = (self.steps >> np.arange(self.last_level)) + 1
        self.rows = int(sizes.sum()) + 2 * self.tile
        self.offsets = jnp.asarray(np.append(np.cumsum(sizes) - sizes, 0), jnp.int32)
        time = jnp.arange(self.steps, dtype=jnp.int32)
        own = (runs.kinds[None] == np.arange(room.patterns, dtype=np.int32)[:, None]) & runs.fits
        self.tops = _log2(jnp.max(jnp.where(own, (runs.ends - time)[None], 0), axis=1))

    def zeros(self, *shape: int) -> Array:
        return jnp.zeros(shape, self.first.dtype)

    def solve(self, rhs: Array) -> tuple[Array, Array, Covariances, Array]:
        n, table = self.states, self.table()
        heap = self.sweep(jnp.pad(rhs, ((0, self.rows - self.steps), (0, n))), table, up=True)
        count, stack, log_det, spread = self.hop_forward(heap, table)
        heap, pairs, counts, first = self.hop_back(heap, table, count, stack)
        last = pairs[:, -1, :n, :n]
        log_det += jnp.vdot(counts, table.log_dets)
        pairs = self.halve(pairs, counts, table)
        covs = Covariances(pairs.sum(axis=0), pairs[:, :n, :n] + last, first, last.sum(axis=0))
        variances = jnp.diagonal(table.factors[..., 2 * n :], axis1=2, axis2=3)
        means = self.sweep(heap, table, up=False)[: self.steps, :n]
        return means, log_det, covs, jnp.maximum(spread, variances.max(axis=(0, 1)))

    def table(self) -> _Table:
        n, (steps, ends) = self.states, self.links
        shape = self.room.patterns, self.last_level + 1

        def pattern(kind: Array, table: _Table) -> _Table:
            def double(level: Array, carry: tuple) -> tuple:
                (links, factors, log_dets), link, shrunk = carry
                link, factor, log_det, _ = join(link, link)
                shrunk = 2 * shrunk + log_det
                table = _Table(
                    links.at[kind, level + 1].set(blocks(link)),
                    factors.at[kind, level].set(factor),
                    log_dets.at[kind, level + 1].set(shrunk + link.noise.log_det),
                )
                return table, link, shrunk

            return _loop(self.tops[kind], double, (table, take(steps, kind), self.zeros()))[0]

        links = self.zeros(*shape, 2 * n, 2 * n).at[:, 0].set(jax.vmap(blocks)(steps))
        links = links.at[:, -1, :n, :n].set(ends.precision)
        log_dets = self.zeros(*shape).at[:, 0].set(steps.noise.log_det)
        return _loop(shape[0], pattern, _Table(links, self.zeros(*shape, n, 3 * n), log_dets))

    def sweep(self, heap: Array, table: _Table, up: bool) -> Array:
        """Through the levels of each run, in tiles."""
        n, tile = self.states, self.tile

        def run(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, heap = carry
            size = self.runs.ends[start] - start

            def level(turn: Array, heap: Array) -> Array:
                low = turn if up else _log2(size) - 1 - turn
                factor, count = table.factors[self.runs.kinds[start], low], size >> (low + 1)

                def one(nth: Array, heap: Array) -> Array:
                    below = self.offsets[low] + (start >> low) + 2 * tile * nth
                    above = self.offsets[low + 1] + (start >> (low + 1)) + tile * nth
                    halves = lax.dynamic_slice_in_dim(heap, below, 2 * tile).reshape(tile, -1)
                    wholes = lax.dynamic_slice_in_dim(heap, above, tile)
                    halves, wholes = lax.optimization_barrier((halves, wholes))
                    middle = halves[:, n : 2 * n] + halves[:, 2 * n : 3 * n]
                    live = np.arange(tile, dtype=np.int32)[:, None] < count - tile * nth
                    if up:
                        new = jnp.hstack([halves[:, :n], halves[:, 3 * n :]])
                        new = jnp.where(live, new + middle @ factor[:, : 2 * n], wholes)
                        return lax.dynamic_update_slice_in_dim(heap, new, above, 0)
                    middle = jnp.hstack([wholes, middle]) @ factor.T
                    new = jnp.hstack([wholes[:, :n], middle, middle, wholes[:, n:]])
                    new = jnp.where(live, new, halves).reshape(-1, 2 * n)
                    return lax.dynamic_update_slice_in_dim(heap, new, below, 0)

                return _loop(-(-count // tile), one, heap)

            return start + size, _loop(_log2(size), level, heap)

        return lax.while_loop(lambda carry: carry[0] < self.length, run, (jnp.int32(0), heap))[1]

    def hop(self, time: Array) -> tuple[Array, Array, Array]:
        """The pattern, level and row of the hop that starts here."""
        level = _log2(self.runs.ends[time] - time)
        row = self.offsets[level] + (time >> level)
        level = jnp.where(time == self.length - 1, self.last_level, level)
        return self.runs.kinds[time], level, row

    def hop_forward(self, heap: Array, table: _Table) -> tuple[Array, tuple, Array, Array]:
        """The hops' count; their times, and first states given the next; log|J|; the spread."""
        n, most = self.states, self.room.hops

        def forward(carry: tuple) -> tuple:
            time, count, (front, pull), stack, log_det, spread = carry
            kind, level, row = self.hop(time)
            link, ends = table.links[kind, level], heap[row]
            columns = jnp.hstack([link[:n, n:], jnp.eye(n, dtype=link.dtype)])
            factor, half = half_solve(front + link[:n, :n], columns)
            half = half.T
            lost, inverse = dot(half[:n], half[:n].T), dot(half[n:], half[n:].T)
            mean = dot(inverse, pull + ends[:n])
            onward = link[n:, n:] - lost, ends[n:] - dot(link[n:, :n], mean)
            stack = jax.tree.map(lambda x, new: x.at[count].set(new), stack, (time, mean, inverse))
            log_det += 2 * jnp.sum(jnp.log(jnp.diag(factor)))
            spread = jnp.maximum(spread, jnp.diag(inverse))
            return time + (1 << level), count + 1, onward, stack, log_det, spread

        stack = jnp.zeros(most, jnp.int32), self.zeros(most, n), self.zeros(most, n, n)
        zero, front = np.int32(0), (self.first, self.zeros(n))
        start: tuple = zero, zero, front, stack, self.zeros(), self.zeros(n)
        found = lax.while_loop(lambda carry: carry[0] < self.length, forward, start)
        return found[1], found[3], found[4], found[5]

    def hop_back(self, heap: Array, table: _Table, count: Array, stack: tuple) -> tuple:
        """The means of the hops' ends, their summed covariances and counts, and the first's."""
        n = self.states

        def back(turn: Array, carry: tuple) -> tuple:
            heap, pairs, counts, later, later_mean = carry
            time, mean, inverse = (x[count - 1 - turn] for x in stack)
            kind, level, row = self.hop(time)
            gain = -dot(inverse, table.links[kind, level, :n, n:])
            mean, cross = mean + dot(gain, later_mean), dot(gain, later)
            cov = inverse + dot(cross, gain.T)
            pair = pairs[kind, level] + jnp.block([[cov, cross], [cross.T, later]])
            heap = heap.at[row].set(jnp.append(mean, later_mean))
            counts = counts.at[kind, level].set(counts[kind, level] + 1)
            return heap, pairs.at[kind, level].set(pair), counts, cov, mean

        sums = jnp.zeros_like(table.links), jnp.zeros_like(table.log_dets)
        return _loop(count, back, (heap, *sums, self.zeros(n, n), self.zeros(n)))[:4]

    def halve(self, pairs: Array, counts: Array, table: _Table) -> Array:
        """Each pattern's sums over single steps."""
        n = self.states

        def pattern(given: tuple) -> Array:
            kind, counts = given

            def down(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                (sums, counts), low = carry, self.tops[kind] - 1 - turn
                gain, inverse = jnp.split(table.factors[kind, low], [2 * n], axis=1)
                cross = gain @ sums
                own, up = counts[low + 1] * inverse + cross @ gain.T, cross[:, :n].T + cross[:, n:]
                sums = jnp.block([[sums[:n, :n] + own, up], [up.T, sums[n:, n:] + own]])
                counts = counts.at[low].set(counts[low] + 2 * counts[low + 1])
                return sums + pairs[kind, low], counts

            return _loop(self.tops[kind], down, (pairs[kind, self.tops[kind]], counts))[0]

        return lax.map(pattern, (jnp.arange(self.room.patterns, dtype=jnp.int32), counts))
