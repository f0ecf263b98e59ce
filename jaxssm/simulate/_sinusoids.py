"""Sinusoids whose amplitude and phase wander."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from jaxssm.lgssm import LGSSM
from jaxssm.simulate._mixtures import Mixture

_AMPLITUDE_STEP, _PHASE_STEP = math.exp(-2.5), math.exp(-2)


def modulated_sinusoids(
    steps: int = 1000,
    sfreq: float = 200,
    *,
    bands: Sequence[tuple[float, float]] = ((8, 12), (13, 15), (19, 21)),
    channels: int = 3,
    noise_variance: float = 0.5,
    seed: int = 0,
) -> Mixture:
    """Sinusoids of wandering amplitude and phase, exp(α[t])·sin(β[t]), mixed in noise.

    α and β are random walks, and β advances at a frequency drawn from the source's band, in Hz.
    Each source is scaled to unit variance, and the mixing is uniform in (-1, 1). No linear model
    makes such data: `model` has their mixing and noise, and oscillators of about their width.

    Args:
        steps: the number of samples.
        sfreq: the sampling rate in Hz.
        bands: a low and a high frequency for each source.
        channels: how many there are.
        noise_variance: of each channel's white noise.
        seed: of every random choice.

    Returns:
        The data, with their true sources and mixing.

    Raises:
        ValueError: if a band is not within 0 and half of `sfreq`, or a size is out of range.

    References:
        Särelä, Valpola, Vigário and Oja (2001), "Dynamical factor analysis of rhythmic
        magnetoencephalographic activity".
    """
    edges = np.asarray(bands, float)
    if edges.shape[1:] != (2,) or not np.all((edges >= 0) & (edges <= sfreq / 2)):
        raise ValueError(f"bands must be pairs of Hz from 0 to {sfreq / 2:g}, got {bands!r}.")
    if steps < 2 or channels < 1 or not noise_variance >= 0:
        raise ValueError(
            "steps must be 2 or more, channels 1 or more, and noise_variance zero or more; got "
            f"{steps}, {channels} and {noise_variance}."
        )
    rng, count = np.random.default_rng(seed), len(edges)
    frequencies = rng.uniform(*edges.T)
    angles = 2 * np.pi * frequencies / sfreq
    levels = np.cumsum(rng.normal(0, _AMPLITUDE_STEP, (count, steps)), axis=1)
    phases = np.cumsum(rng.normal(angles[:, None], _PHASE_STEP, (count, steps)), axis=1)
    phases += rng.normal(0, math.e, (count, 1))
    sources = np.exp(levels - levels.max(axis=1, keepdims=True)) * np.sin(phases)
    sources /= sources.std(axis=1, keepdims=True)
    mixing = rng.uniform(-1, 1, (channels, count))

    radius = math.exp(-(_AMPLITUDE_STEP**2 + _PHASE_STEP**2) / 2)
    rotations = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles]
    identity = np.eye(2 * count)
    dynamics = radius * scipy.linalg.block_diag(*rotations), (1 - radius**2) * identity
    sensors = mixing @ identity[::2], noise_variance * np.eye(channels)
    parameters = np.zeros(2 * count), identity, *dynamics, *sensors
    return Mixture(
        data=mixing @ sources + rng.normal(0, math.sqrt(noise_variance), (channels, steps)),
        sfreq=sfreq,
        ch_names=[f"ch{n}" for n in range(channels)],
        sources=sources,
        names=[f"{frequency:.1f} Hz" for frequency in frequencies],
        mixing=mixing,
        model=LGSSM(*parameters),  # type: ignore[arg-type]
        projection=identity[::2],
    )
