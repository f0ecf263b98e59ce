"""The hum's smoother. A line is a slowly changing phasor, so it is followed frame by frame."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm.numerics import whitener
from jaxssm.numerics.signals import Timeline, ratio, steps_of
from jaxssm.separation._intake import Steps
from jaxssm.separation._steady import Steady

# A real hum wanders smoothly, so its tails are far lower than a damped rotation's. A narrower
# filter that is run twice follows it better, and takes less of the brain with it.
_PASSES, _NARROWING = 2, 150
_STRONG = 100  # times the noise in a hertz. A stronger hum shows more of its wander.
_MUSCLE = 30  # times the background: its power, to the filters that see the hum


def smooth_hum(
    steady: Steady, roots: Array, muscles: Array, steps: Steps, bandwidth: Array, time: Timeline
) -> tuple[Float[Array, "hums size"], Float[Array, "channels size"]]:
    """The hums, and the steps without them. `roots` whiten all else, and each gap starts afresh."""
    dtype, sfreq, seconds = roots.dtype, steady.sfreq, time.frame / steady.sfreq
    mixing = steady.mixing[:, steady.hums]
    filters, back, precisions, shares, hertz = _independent(steady, roots, muscles)
    strength = jnp.maximum(precisions * sfreq / 2 / _STRONG, 1) ** (1 / 8)
    drive = shares @ -jnp.expm1(-2 * np.pi * seconds * steady.widths[steady.hums]) / _NARROWING
    least = (2 * np.pi * seconds * bandwidth * strength) ** 2 / (precisions * time.frame / 2)
    drive = jnp.minimum(jnp.maximum(drive, least), 0.5)

    # Each phasor is a chain, so its posterior precision is tridiagonal.
    links = (time.framed(steps.present).sum(axis=1) > 0).astype(dtype)
    links = (links * jnp.roll(links, 1))[:, None]
    couplings = links * jnp.sqrt(1 - drive) / drive
    news = time.framed(steps.seen).sum(axis=1)[:, None] / 2 * precisions

    def filtered(last: Array, each: tuple[Array, Array]) -> tuple[Array, Array]:
        return (new := each[1] + 1 / (1 + each[0] * (1 - drive) * (1 / last - 1))), new

    known = lax.scan(filtered, jnp.ones_like(drive), (links, news))[1]
    inverses = 1 / (known + jnp.roll(links, -1, axis=0) * (1 - drive) / drive)

    angles, offsets = 2 * np.pi / sfreq * hertz, np.arange(time.frame) - (time.frame - 1) / 2
    turn, way = jnp.exp(1j * angles * time.frame), (offsets / time.frame).astype(dtype)
    waves = jnp.exp(1j * angles[:, None] * offsets.astype(dtype))
    # At half the sampling rate a line and its mirror image coincide.
    change = (1 - jnp.exp(-1j * angles)) * (1 + jnp.exp(-((2 * hertz - sfreq) ** 2)))

    def run(gains: Array, inputs: Array, reverse: bool) -> Array:
        def step(last: Array, each: tuple[Array, Array]) -> tuple[Array, Array]:
            return (new := each[0] * last + each[1]), new

        return lax.scan(step, 0 * turn, (gains, inputs), reverse=reverse)[1]

    def refine(hums: Array, _: None) -> tuple[Array, None]:
        rest = time.framed(steps.seen * (seen - filters @ mixing @ back @ steps_of(hums)))
        shifts = jnp.sum(rest * waves.conj()[:, None], axis=2).T / change
        phasors = run(inverses * couplings * turn, inverses * shifts, False)
        phasors = run(inverses * jnp.roll(couplings, -1, axis=0) * turn.conj(), phasors, True)
        rises = links * (phasors - turn * jnp.roll(phasors, 1, axis=0))
        next_rises = jnp.roll(rises, -1, 0) / turn
        slopes = jnp.where(way < 0, rises.T[..., None], next_rises.T[..., None])
        more = ((phasors.T[..., None] + way * slopes) * waves[:, None]).real
        return hums + more.reshape(len(hums), -1), None

    seen = filters @ steps.values
    hums = back @ lax.scan(refine, jnp.zeros_like(seen), length=_PASSES)[0]
    return hums, steps.values - mixing @ (steps_of(hums) * steps.seen)


def _independent(steady: Steady, roots: Array, muscles: Array) -> tuple[Array, ...]:
    """Combinations of each line's slots that have unit variance, and independent noise.

    It gives their filters, the way back to the slots, their precisions, each slot's share in them,
    and their frequencies.
    """
    mixing, ends = steady.mixing[:, steady.hums], steady.limits[:2, steady.hums]
    same, pitches = ends[0, :, None] == ends[0], steady.frequencies[steady.hums]
    roots = roots[jnp.abs(steady.bins.hertz.astype(roots.dtype) - ends.mean(0)[:, None]).argmin(1)]
    white, loud = jnp.sum(roots * mixing.T[:, None], axis=2), roots @ muscles
    loud *= lax.rsqrt(jnp.sum(loud**2, axis=1, keepdims=True) / _MUSCLE + 1e-20)
    eye = jnp.eye(muscles.shape[1], dtype=roots.dtype)
    loud = loud @ jax.vmap(whitener)(loud.mT @ loud + eye)[0].mT
    quiet = white - jnp.einsum("kcm,kdm,kd->kc", loud, loud, white)
    # Muscle turns the filters, but most of the time it is off, so their precision is kept.
    quiet *= ratio(same @ jnp.sum(white**2, 1), same @ jnp.sum(white * quiet, 1))[:, None]
    filters = jnp.sum(roots * quiet[:, :, None], axis=1)
    gram = same * (filters @ mixing)
    own = jnp.diag(gram)
    gram += jnp.diag(1e-5 * own + (own <= 0))
    root = whitener(gram)[0]
    squares = (root @ gram) ** 2
    sizes = jnp.sqrt(precisions := squares.sum(axis=1))
    hertz = jnp.where(own > 0, ratio(same @ (own * pitches), same @ own), 1)
    shares = squares / precisions[:, None]
    return sizes[:, None] * root @ filters, root.T * sizes, precisions, shares, hertz
