"""The hum's smoother. A line is a slowly changing phasor, so it is followed frame by frame."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm.numerics import dot, whitener
from jaxssm.separation._intake import Steps
from jaxssm.separation._signals import Timeline, ratio, steps_of
from jaxssm.separation._steady import Steady

# A real hum wanders smoothly, so its tails are far lower than a damped rotation's. A narrower filter
# that is run twice follows it better, and takes less of the brain with it.
_PASSES, HUM_NARROWING = 2, 150


def smooth_hum(
    steady: Steady, roots: Array, steps: Steps, bandwidth: Array, time: Timeline
) -> tuple[Float[Array, "hums size"], Float[Array, "channels size"]]:
    """The hums, and the steps without them. `roots` whiten all else, and each gap starts afresh."""
    dtype, sfreq = roots.dtype, steady.sfreq
    mixing, lines = steady.mixing[:, steady.hums], steady.limits[0, steady.hums]
    same = (lines[:, None] == lines).astype(dtype)
    at = jnp.abs(steady.bins.hertz.astype(dtype) - steady.frequencies[steady.hums, None]).argmin(
        axis=1
    )
    white = jnp.sum(roots[at] * mixing.T[:, None], axis=2)
    filters = jnp.sum(roots[at] * white[:, :, None], axis=1)
    gram = same * (filters @ mixing)
    gram, own = (gram + gram.T) / 2, jnp.diag(gram)
    hertz = jnp.where(own > 0, ratio(same @ (own * steady.frequencies[steady.hums]), same @ own), 1)

    seconds = time.frame / sfreq
    drive = -jnp.expm1(-2 * np.pi * seconds * steady.widths[steady.hums]) / HUM_NARROWING
    drive = jnp.maximum(drive, ratio((2 * np.pi * seconds * bandwidth) ** 2, own * time.frame / 2))
    drive = jnp.where(own > 0, jnp.minimum(drive, 0.5), 0.5)
    links = (time.framed(steps.present).sum(axis=1) > 0).astype(dtype)
    links = (links * jnp.roll(links, 1))[:, None]
    couplings = links * jnp.sqrt(1 - drive) / drive
    diagonals = links / drive + 1 - links + jnp.roll(links, -1, axis=0) * (1 - drive) / drive
    counts = time.framed(steps.seen).sum(axis=1)

    def eliminate(last: Array, each: tuple[Array, ...]) -> tuple[Array, Array]:
        diagonal, coupling, count = each
        block = jnp.diag(diagonal) + count / 2 * gram - jnp.outer(coupling, coupling) * last
        root = whitener(block + jnp.diag(4 * jnp.finfo(dtype).eps * jnp.diag(block)))[0]
        return (inverse := root.T @ root), inverse

    inverses = lax.scan(eliminate, 0 * gram, (diagonals, couplings, counts))[1]

    angles, offsets = 2 * np.pi / sfreq * hertz, np.arange(time.frame) - (time.frame - 1) / 2
    turn, waves = (
        jnp.exp(1j * angles * time.frame),
        jnp.exp(1j * angles[:, None] * offsets.astype(dtype)),
    )
    change = 1 - jnp.exp(-1j * angles)
    way = (offsets / time.frame).astype(dtype)
    # At half the sampling rate a line and its mirror image coincide.
    image = 1 + jnp.exp(-((2 * hertz - sfreq) ** 2))

    def solved(shifts: Array) -> Array:
        def forward(last: Array, each: tuple[Array, ...]) -> tuple[Array, Array]:
            return (new := dot(each[0], each[1] + each[2] * turn * last)), new

        def backward(later: Array, each: tuple[Array, ...]) -> tuple[Array, Array]:
            return (new := each[1] + dot(each[0], each[2] * turn.conj() * later)), new

        partial = lax.scan(forward, 0 * turn, (inverses, shifts, couplings))[1]
        ahead = jnp.roll(couplings, -1, axis=0)
        return lax.scan(backward, 0 * turn, (inverses, partial, ahead), reverse=True)[1]

    def refine(hums: Array, _: None) -> tuple[Array, None]:
        rest = time.framed(steps.seen * (seen - filters @ mixing @ steps_of(hums)))
        shifts = jnp.sum(rest * waves.conj()[:, None], axis=2).T / (change * image)
        phasors = solved(shifts)
        rises = links * (phasors - turn * jnp.roll(phasors, 1, axis=0))
        slopes = jnp.where(
            way < 0, rises.T[..., None], (jnp.roll(rises, -1, 0) / turn).T[..., None]
        )
        more = ((phasors.T[..., None] + way * slopes) * waves[:, None]).real
        return hums + more.reshape(len(hums), -1), None

    seen = filters @ steps.values
    hums = lax.scan(refine, jnp.zeros_like(seen), length=_PASSES)[0]
    return hums, steps.values - mixing @ (steps_of(hums) * steps.seen)
