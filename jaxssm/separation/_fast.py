"""Muscle. A burst lasts for many cycles, so all are estimated jointly, in short spectra."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm import switching
from jaxssm.numerics import repeated
from jaxssm.numerics.signals import Timeline, spectrum_of
from jaxssm.separation import _bursts
from jaxssm.separation._kinds import UNUSED
from jaxssm.separation._settings import Settings
from jaxssm.separation._slow import slow_spectra
from jaxssm.separation._spectra import Bins

FAST_SLOTS, FAST_BAND = 16, (20, 50)  # Hz

_EDGES = 7.5, 12.5, 22.5, 32.5, 47.5, 67.5, 110  # Hz, between the bands
_ROUNDS = 2
_LOUD = 3  # the level of a slow source, while the fast ones are estimated


def fast_bands(time: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies of a short spectrum, and the band of each."""
    hertz = np.fft.rfftfreq(4 * time.frame, 1 / time.sfreq)
    return hertz, np.searchsorted(_EDGES, hertz)


def count_bands(sfreq: float) -> int:
    return int(fast_bands(Timeline(sfreq, 0))[1][-1]) + 1


def short_spectra(x: Array, time: Timeline) -> Array:
    """Of four frames, every two, as (rows, frames / 2, frequencies), with the data's energy."""
    halves = x.reshape(len(x), time.frames // 2, -1)
    windows = jnp.concatenate([halves, jnp.roll(halves, -1, axis=1)], axis=2)
    return jnp.fft.rfft(windows * _sine(time).astype(x.dtype), norm="ortho")


def _from_short_spectra(spectra: Array, time: Timeline) -> Array:
    windows = jnp.fft.irfft(spectra, norm="ortho")
    first, second = jnp.split(windows * _sine(time).astype(windows.dtype), 2, axis=2)
    return (first + jnp.roll(second, 1, axis=1)).reshape(len(spectra), -1)


def _sine(time: Timeline) -> np.ndarray:
    return np.sin(np.pi * (np.arange(4 * time.frame) + 0.5) / (4 * time.frame))


def flattening(hertz: Array | np.ndarray) -> Array | np.ndarray:
    """A gain that keeps the slow waves of EEG from leaking over a short spectrum."""
    return hertz**2 / (hertz**2 + 10**2)


def fast_spectra(
    bursts: _bursts.Bursts, precisions: Array, hertz: np.ndarray
) -> Float[Array, "frequencies slots levels"]:
    assert bursts.spectra is not None
    shapes = bursts.spectra.T[np.searchsorted(_EDGES, hertz)]
    inside = (hertz >= min(FAST_BAND[0], hertz[-1] / 2)) & (hertz <= FAST_BAND[1])
    units = 1 / jnp.mean((shapes * precisions)[inside], axis=0)
    return (shapes * units)[..., None] * _bursts.LADDER.astype(shapes.dtype)


def smooth_fast(
    bursts: _bursts.Bursts,
    slow: _bursts.Bursts,
    roots: Array,
    settings: Settings,
    spectrum: Array,
    seen: Array,
    bins: Bins,
    time: Timeline,
) -> _bursts.Estimate:
    dtype = roots.dtype
    seen = time.framed(seen).mean(axis=1)

    def smoothed() -> _bursts.Estimate:
        # The slow sources count as noise here, and as loud, so that no blink passes for muscle.
        count, both = len(bursts.kinds), jnp.hstack([bursts.patterns, slow.patterns])
        precisions = _bursts.precisions_of(both, roots)
        loud = slow_spectra(slow, precisions[:, count:], settings, bins.hertz)[..., _LOUD]
        filters, _, covs = _bursts.unmixed(both, roots, jnp.pad(1 / loud, ((0, 0), (count, 0))))
        filters, precisions = filters[:, :count], precisions[:, :count]
        covs = covs[:, :count, :count]
        spectra, gains = fast_spectra(bursts, precisions, bins.hertz), flattening(bins.hertz)
        observed = time.filtered(spectrum, bins.hertz, filters * gains.astype(dtype)[:, None, None])
        observed = short_spectra(time.series(observed), time)

        labels = fast_bands(time)[1]
        members = (np.arange(labels[-1] + 1)[:, None] == labels).astype(dtype)
        pooling = np.arange(len(members))[:, None] == np.searchsorted(_EDGES, bins.hertz)
        pooling = pooling * bins.shares
        pooling = (pooling * gains**2 / pooling.sum(axis=1, keepdims=True) / 2).astype(dtype)
        noise, levels = (jnp.tensordot(pooling, x, 1)[..., None] for x in (covs, spectra))
        pairs = seen.reshape(-1, 2).mean(axis=1)
        counts = members.sum(axis=1)[:, None, None, None] * (pairs + jnp.roll(pairs, -1)) / 2
        moves = np.linalg.matrix_power(switching.FAST_MOVES, 2).astype(dtype)
        eye, used = np.eye(len(bursts.kinds), dtype=dtype), bursts.kinds != UNUSED

        def infer(carry: tuple, _: None) -> tuple[tuple, None]:
            variances = carry[0]
            total = noise + variances[:, None] * eye[..., None]
            own, weighed = _solved(total, observed, labels, used)
            # The data's evidence on each source, with the others integrated out.
            rest = jnp.maximum(1 / own - variances, 30 * jnp.finfo(dtype).eps / own)
            energy = jnp.tensordot(members, jnp.sum(weighed**2, axis=0), 1) / (own**2 * rest)
            ratios = levels / rest[:, :, None]
            gained = energy[:, :, None] * ratios / (1 + ratios)
            fits = jnp.sum(gained - counts * jnp.log(1 + ratios), axis=0)
            fits = fits.mT * settings.fast_weight / 2
            probabilities, evidence = _chains(moves, fits)
            new = jnp.exp(jnp.einsum("ktl,bkl->bkt", probabilities, jnp.log(levels[..., 0])))
            return (new, weighed * variances[labels], probabilities, evidence), None

        off, observed = _bursts.idle(bursts, bins, time), jnp.stack([observed.real, observed.imag])
        observed = observed.transpose(0, 3, 1, 2)
        first = jnp.broadcast_to(levels[:, :, 2], (*levels.shape[:2], len(pairs)))
        start = first, observed, off.probabilities[:, ::2], off.evidence
        _, means, probabilities, evidence = lax.scan(infer, start, length=_ROUNDS + 1)[0]
        gain = flattening(time.hertz(spectrum))
        means = spectrum_of(_from_short_spectra(lax.complex(*means).transpose(1, 2, 0), time))
        probabilities = jnp.roll(jnp.repeat(probabilities, 2, axis=1), 1, axis=1)
        errors = _bursts.mean_errors(probabilities, seen, spectra, precisions)
        return _bursts.Estimate(
            means * gain / (gain**2 + 0.1**2) * 1.01, probabilities, evidence, errors
        )

    return lax.cond(
        jnp.any(bursts.kinds != UNUSED), smoothed, lambda: _bursts.idle(bursts, bins, time)
    )


def _solved(
    covs: Float[Array, "bands slots slots times"],
    observed: Float[Array, "2 frequencies slots times"],
    labels: np.ndarray,
    used: Array,
) -> tuple[Array, Array]:
    """The diagonal of covs⁻¹, and covs⁻¹·observed, by Gauss–Jordan elimination of the used slots.

    All times go at once, which is far quicker than a call of LAPACK for each.
    """

    def eliminate(k: Array, state: tuple) -> tuple:
        (covs, observed, count), here = state, (np.arange(len(used)) == k)[:, None]
        pivot = 1 / covs[:, k, k, None]
        column, row = covs[:, :, k], jnp.where(here, 1, covs[:, k]) * pivot
        rest = jnp.where(here, 0, covs) - column[:, :, None] * row[:, None]
        solved = observed[:, :, k, None] * pivot[labels]
        observed = jnp.where(here, solved, observed - column[labels] * solved)
        return jnp.where(here[:, None], row[:, None], rest), observed, count

    count = jnp.max(used * np.arange(1, len(used) + 1))
    start = covs, observed, count
    covs, observed, _ = repeated(eliminate, lambda k, state: k < state[2], start, len(used))
    own, done = jnp.diagonal(covs, 0, 1, 2).mT, np.arange(len(used)) < count
    return jnp.where(done[:, None], own, 1 / own), observed * used[:, None]


def _chains(moves: np.ndarray, fits: Float[Array, "slots times levels"]) -> tuple[Array, Array]:
    """As `hmm.smooth`, but without logarithms, which is far quicker. No move may be impossible."""
    tops = lax.stop_gradient(fits.max(axis=2, keepdims=True))
    weights = jnp.exp(fits - tops).swapaxes(0, 1)

    def step(prior: Array, weights: Array) -> tuple[Array, Array]:
        both = prior * weights
        ways = np.stack([moves, moves.T])[:, None]
        return jnp.sum(both[..., None] * ways, axis=2) / both.sum(2, keepdims=True), prior

    # The pass forward and the pass back share one loop.
    first = jnp.broadcast_to(np.stack([moves[0], 0 * moves[0] + 1])[:, None], (2, *fits.shape[::2]))
    passes = lax.scan(step, first, jnp.stack([weights, weights[::-1]], axis=1))[1]
    filtered = passes[:, 0] * weights
    both = (filtered * passes[::-1, 1]).swapaxes(0, 1)
    return both / both.sum(2, keepdims=True), jnp.log(filtered.sum(2)).sum(0) + tops.sum((1, 2))
