"""Rhythms of one frequency. Their spectra cannot tell them apart, since any rotation fits as well.

Of those rotations, the one is taken whose patterns are the most like dipoles, and whose sources wax
and wane the most independently (Pham and Cardoso, 2001). It is found a pair at a time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.numerics import eigh
from jaxssm.numerics.signals import mean_of, ratio
from jaxssm.separation._head import Head, is_mapped
from jaxssm.separation._intake import Steps
from jaxssm.separation._spectra import step_gain
from jaxssm.separation._steady import Posterior, Steady, density, regress

# Real rhythms are far from the model, so no recording counts for more than this many seconds.
_TRUSTED = 60
_HEAD, _ENVELOPES = 10.0, 0.25  # nats for each factor of e in a misfit, and in a second's power
_BEST_FIT, _QUIETEST = 0.01, 0.2  # the least misfit that is believed, and likewise the power
_FIRMNESS = 200
_NEAR, _TOP = 3.0, 45  # Hz
_FRAMES, _SWEEPS = 480, 3
_ANGLES = np.pi / 4 * np.sinh(np.linspace(-2, 2, 33)) / np.sinh(2)


def firmness(steps: Steps, sfreq: float) -> Array:
    """About the precision that these two give to the angle of a pair."""
    return _FIRMNESS * jnp.maximum(steps.seen.sum() / sfreq / _TRUSTED, 1)


def best_turn(
    steady: Steady,
    found: Posterior,
    counts: Array,
    head: Head | None,
    steps: Steps,
    frames: tuple[Array, Array],
    free: Bool[Array, " rhythms"],
) -> Float[Array, "rhythms rhythms"]:
    """It holds the new sources in its columns, and leaves those that are not `free` as they are."""
    own, dtype = steady.rhythms, counts.dtype
    seconds = steps.seen.sum() / steady.sfreq
    trusted = jnp.minimum(seconds, _TRUSTED)
    shapes, known = found.shapes[:, own], 1 - jnp.diagonal(found.cov, 0, 1, 2)[:, own]
    odds = shapes[:, :, None] / shapes[:, None]
    stiffness = jnp.einsum("f,fk,fl,fkl->kl", counts, known, known, odds + 1 / odds - 2)
    stiffness *= trusted / seconds / 2
    covs, seen = _whitened(frames[0] * jnp.outer(free, free), frames[1]), frames[1]
    seen *= ratio(_ENVELOPES * trusted, seen.sum())
    patterns = steady.mixing[:, own] * (head.units if head else jnp.ones(1, dtype))[:, None]
    placed = head.placed if head else jnp.ones(len(patterns), dtype)
    patterns = (patterns.T - mean_of(patterns.T, placed)[:, None]) * placed
    explained = patterns @ head.fields.reshape(-1, len(placed)).T if head else patterns[:, :0]
    cos, sin = (f(_ANGLES).astype(dtype) for f in (np.cos, np.sin))
    turns = np.moveaxis(np.array([[cos, sin], [-sin, cos]]), 2, 0)

    def turned(turn: Array, pair: Array) -> Array:
        old = turn[pair]
        new = turns @ old
        cost = jnp.sum(new**2 * stiffness[pair], axis=2)
        powers = jnp.einsum("aik,aij,tjk->ait", turns, turns, old @ covs @ old.T)
        cost += jnp.log(powers + _QUIETEST) @ seen
        if head:
            total = jnp.sum((turns @ (old @ patterns)) ** 2, axis=2) + 1e-12
            fields = (turns @ (old @ explained)).reshape(*total.shape, 3, -1)
            misfit = 1 + _BEST_FIT - jnp.sum(fields**2, axis=2).max(axis=2) / total
            # By its misfit alone, a weak source would gain from any share of a strong one.
            cost += _HEAD * is_mapped(head) * (jnp.log(misfit) + jnp.log(total) / 2)
        return turn.at[pair].set(new[cost.sum(axis=1).argmin()])

    def visit(turn: Array, pair: Array) -> tuple[Array, None]:
        near = jnp.abs(jnp.diff(steady.frequencies[own][pair]))[0] < _NEAR
        return lax.cond(free[pair].all() & near, turned, lambda same, _: same, turn, pair), None

    pairs = np.tile(np.transpose(np.tril_indices(len(free), -1)), (_SWEEPS, 1))
    return lax.scan(visit, jnp.eye(len(free), dtype=dtype), jnp.asarray(pairs))[0].T


def envelopes(steady: Steady, steps: Steps) -> tuple[Array, Array]:
    """The covariance of the rhythms in each of some seconds, and 1 for each whole one."""
    size, dtype = min(round(steady.sfreq), len(steps.seen)), steps.values.dtype
    hertz = np.arange(2, min(_TOP, steady.sfreq / 2), dtype=dtype)
    waves = np.hanning(size) * np.exp(2j * np.pi * np.outer(hertz, np.arange(size)) / steady.sfreq)
    waves = np.stack([waves.real, waves.imag], axis=1).astype(dtype)
    widths = jnp.hypot(steady.widths, 1.2)  # as a second's window sees them
    shapes = density(hertz, steady.frequencies, widths, steady.sfreq)
    background = steady.spectra(hertz)[0]
    white, root, _ = jax.vmap(regress, (None, 0, 0))(steady.patterns, background, shapes)
    gains = (jnp.sqrt(shapes)[..., None] * (root.mT @ (root @ white.mT)))[:, steady.rhythms]
    gains *= lax.rsqrt(background * step_gain(jnp.asarray(hertz), steady.sfreq)[:, None])[:, None]
    gains = gains @ steady.unmixing

    def frame(start: Array) -> tuple[Array, Array]:
        y, seen = (lax.dynamic_slice_in_dim(x, start, size, -1) for x in steps[:2])
        sources = (waves @ y.T @ gains.mT).reshape(-1, gains.shape[1])
        return sources.T @ sources, seen.min()

    count, passed = min(2 * len(steps.seen) // size, _FRAMES), jnp.cumsum(steps.seen > 0)
    starts = jnp.searchsorted(passed, (np.arange(count) + 0.5) * (passed[-1] / count)) - size // 2
    return lax.map(frame, jnp.maximum(starts, 0))


def _whitened(covs: Array, seen: Array) -> Array:
    mean = ratio(jnp.tensordot(seen, covs, 1), seen.sum())
    scale = ratio(1, jnp.sqrt(jnp.diag(mean)))
    values, vectors = eigh(scale[:, None] * mean * scale)
    root = vectors * lax.rsqrt(jnp.maximum(values, 1e-3)) @ vectors.T * scale
    return root @ covs @ root.T
