"""Sources that come and go. A hidden chain moves the drive of each along a ladder of levels."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm import switching
from jaxssm.numerics import whitener
from jaxssm.numerics.signals import Timeline, ratio
from jaxssm.separation._spectra import Bins

LADDER = switching.LADDER  # in units of the background, within the source's band
# Patterns may depend on each other. Float32 needs this much, and float64 must give its answer.
_RIDGE = 4e-6


class Bursts(eqx.Module):
    patterns: Float[Array, "channels slots"]
    kinds: Float[Array, " slots"]  # indices into KINDS
    confidence: Float[Array, " slots"]
    evidence: Float[Array, " slots"]
    spectra: Float[Array, "slots bands"] | None = None  # of fast sources, relative to FAST_BAND
    signs: Float[Array, " slots"] | None = None  # of the lids, if their blinks are faint
    blink: Float[Array, " lags"] | None = None  # the usual one of those


class Estimate(NamedTuple):
    spectrum: Array  # (slots, frequencies), of the posterior mean
    probabilities: Float[Array, "slots frames levels"]
    evidence: Float[Array, " slots"]
    errors: Float[Array, "bins slots"]  # the spectrum of the posterior error


def unmixed(patterns: Array, roots: Array, priors: Array | float = 0.0) -> tuple[Array, ...]:
    """In each bin: the filters of least noise, that noise's precision, and its covariance.

    A source's filter is unbiased, unless `priors` give it a precision.
    """
    white = roots @ patterns
    grams, spare = white.mT @ white, ~jnp.any(patterns != 0, axis=0)
    ridge = spare + priors + _RIDGE * jnp.diagonal(grams, 0, 1, 2)
    grams += jax.vmap(jnp.diag)(ridge)
    halves = jax.vmap(whitener)(grams)[0]
    return halves.mT @ (halves @ (white.mT @ roots)), grams, halves.mT @ halves


def precisions_of(patterns: Array, roots: Array) -> Float[Array, "bins slots"]:
    """The background's, behind the best filter for each source alone. It is 1 for a spare slot."""
    return jnp.sum((roots @ patterns) ** 2, axis=1) + ~jnp.any(patterns != 0, axis=0)


def idle(bursts: Bursts, bins: Bins, time: Timeline) -> Estimate:
    slots, dtype = len(bursts.kinds), bursts.kinds.dtype
    off = jnp.broadcast_to(np.eye(len(LADDER), dtype=dtype)[0], (slots, time.frames, len(LADDER)))
    zeros = jnp.zeros((slots, time.size // 2 + 1), dtype)
    errors = jnp.zeros((len(bins.hertz), slots), dtype)
    return Estimate(lax.complex(zeros, zeros), off, 0 * bursts.kinds, errors)


def mean_errors(probabilities: Array, seen: Array, spectra: Array, precisions: Array) -> Array:
    """`spectra` are (bins, slots, levels), and `precisions` those of the noise."""
    shares = ratio(jnp.einsum("kfl,f->kl", probabilities, seen), seen.sum())
    return jnp.sum(shares * spectra / (1 + spectra * precisions[..., None]), axis=2)
