"""Sleep EEG with known spindles."""

import numpy as np
from jaxtyping import Float

_BANDWIDTH = 40.0  # Hz
_SLOT = 3.0  # seconds; at most one spindle falls in each


def sleep_eeg(
    seconds: float = 300.0,
    sfreq: float = 100.0,
    *,
    channels: int = 1,
    density: float = 5.0,
    amplitude: float = 35.0,
    seed: int = 0,
) -> tuple[Float[np.ndarray, "channels times"], Float[np.ndarray, "events 2"]]:
    """Sleep EEG with spindles at known times.

    The channels share the spindles, over Gaussian backgrounds of their own with a power that falls
    as 1/f^1.7. One seed gives the same waveform at any rate.

    Args:
        seconds: the length.
        sfreq: the sampling rate in Hz.
        channels: how many there are.
        density: spindles a minute.
        amplitude: a typical spindle's, from peak to peak.
        seed: of every random choice.

    Returns:
        The signal in microvolts, and the onsets and durations of its spindles in seconds.

    Raises:
        ValueError: if `density` is negative, or too high for the spindles to stay apart.
    """
    slots, count = int(seconds / _SLOT), round(density * seconds / 60)
    if not 0 <= count <= slots:
        raise ValueError(f"density must be from 0 to {60 / _SLOT:g} a minute, got {density}.")
    rng = np.random.default_rng(seed)
    samples = round(seconds * sfreq)
    frequencies = np.arange(int(_BANDWIDTH * seconds)) / seconds
    density_of_power = 220 / (1 + frequencies**1.7) * (frequencies > 0.3)  # µV² / Hz
    weights = rng.normal(size=(channels, len(frequencies), 2)) @ [1, 1j]
    data = np.fft.irfft(weights * np.sqrt(density_of_power / seconds) * samples / 2, samples)
    lengths = rng.uniform(0.7, 1.6, count)
    onsets = np.sort(rng.choice(slots, count, replace=False)) * _SLOT + rng.uniform(0.4, 1, count)
    times = np.arange(samples) / sfreq
    for onset, length in zip(onsets, lengths, strict=True):
        span = slice(*np.searchsorted(times, [onset, onset + length]))
        elapsed = times[span] - onset
        wave = np.sin(2 * np.pi * (rng.uniform(12, 14.5) * elapsed + rng.uniform()))
        height = amplitude / 2 * rng.lognormal(0, 0.2)
        data[:, span] += height * np.sqrt(np.abs(np.sin(np.pi * elapsed / length))) * wave
    return data, np.column_stack([onsets, lengths])
