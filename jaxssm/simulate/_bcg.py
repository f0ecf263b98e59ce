"""A ballistocardiogram with known components and beats."""

import itertools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import least_squares
from scipy.signal import butter, find_peaks, lfilter, sosfiltfilt

Samples = Float[np.ndarray, " times"]

_BINS = 128  # of a cycle, when templates are fitted
_KEPT_ENERGY = 0.99
_NOISE_DECAY = 0.9**200  # in a second


@dataclass(frozen=True)
class BCGTemplates:
    """The shapes of one heartbeat and one breath, over their phases in radians.

    Attributes:
        peaks: the height, phase and width of each Gaussian deflection. A beat is at phase zero.
        baseline: the weights of the cosine and sine of the cardiac phase under them.
        harmonics: the complex amplitudes of a breath's first, second and further harmonics.
        breathing: the deviation of the respiratory component over that of the cardiac.
    """

    peaks: tuple[tuple[float, float, float], ...] = (
        (0.3, -1.1, 0.2),
        (-0.7, -0.55, 0.2),
        (1.0, 0.0, 0.2),
        (-0.8, 0.55, 0.2),
        (0.4, 1.15, 0.22),
        (-0.25, 1.7, 0.22),
        (0.15, 2.3, 0.25),
    )
    baseline: tuple[float, float] = (0.1, 0.1)
    harmonics: tuple[complex, ...] = (1, 0.35j, -0.15, -0.09j, 0.06, 0.04j, -0.03)
    breathing: float = 5.0

    def heartbeat(self, phase: Samples) -> Samples:
        """The shape of a beat, which has a mean of zero.

        Args:
            phase: in radians.

        Returns:
            The waveform at each phase.
        """
        wave = self.baseline[0] * np.cos(phase) + self.baseline[1] * np.sin(phase)
        for height, center, width in self.peaks:
            apart = (phase - center + np.pi) % (2 * np.pi) - np.pi
            wave += height * (np.exp(-((apart / width) ** 2) / 2) - width / np.sqrt(2 * np.pi))
        return wave

    def breath(self, phase: Samples) -> Samples:
        """The shape of a breath.

        Args:
            phase: in radians.

        Returns:
            The waveform at each phase.
        """
        return np.polynomial.polynomial.polyval(np.exp(1j * phase), [0, *self.harmonics]).real

    @classmethod
    def fit(
        cls,
        cardiac: ArrayLike,
        respiratory: ArrayLike,
        beats: ArrayLike,
        sfreq: float,
        peaks: int = 7,
    ) -> "BCGTemplates":
        """Learn the shapes from a recording, after `separate_bcg` and `detect_beats`.

        Args:
            cardiac: its cardiac component.
            respiratory: its respiratory component.
            beats: their times, in seconds.
            sfreq: the sampling rate in Hz.
            peaks: how many Gaussian deflections describe a beat.

        Returns:
            The templates, to give to `bcg`.

        Raises:
            ValueError: if the components hold NaN, or differ in shape.
        """
        heart, chest = np.asarray(cardiac, float), np.asarray(respiratory, float)
        if heart.ndim != 1 or heart.shape != chest.shape or not np.isfinite(heart + chest).all():
            raise ValueError(
                "cardiac and respiratory must be finite, and share one shape (times,); got "
                f"{heart.shape} and {chest.shape}. Choose a stretch with no gap."
            )
        slow = sosfiltfilt(butter(2, (0.08, 0.6), "band", fs=sfreq, output="sos"), chest)
        troughs = find_peaks(-slow, distance=1.5 * sfreq, prominence=slow.std())[0]
        # A trough may be broad, so a breath is timed by the steepest rise after it.
        rises = [a + np.diff(slow[a:b]).argmax() for a, b in itertools.pairwise(troughs)]
        breath = _mean_cycle(chest, np.array(rises), "breaths")
        harmonics = 2 * np.fft.rfft(breath, norm="forward")[1:]
        energy = np.cumsum(np.abs(harmonics) ** 2)
        harmonics = harmonics[: np.searchsorted(energy, _KEPT_ENERGY * energy[-1]) + 1]

        cycle = _mean_cycle(heart, np.asarray(beats, float) * sfreq, "beats")
        cycle = (cycle - cycle.mean()) / np.ptp(cycle)
        phase = np.linspace(0, 2 * np.pi, _BINS, endpoint=False)

        def build(free: np.ndarray) -> BCGTemplates:
            rows = tuple((h, c, abs(w)) for h, c, w in free[2:].reshape(-1, 3).tolist())
            baseline = float(free[0]), float(free[1])
            return cls(rows, baseline, tuple(harmonics.tolist()), float(chest.std() / heart.std()))

        def misfit(free: np.ndarray) -> np.ndarray:
            return cycle - build(free).heartbeat(phase)

        free = np.zeros(2)
        for _ in range(peaks):
            worst = np.abs(left := misfit(free)).argmax()
            free = np.append(free, [left[worst], phase[worst], 0.15])
            free = least_squares(misfit, free, max_nfev=30).x
        return build(free)


def _mean_cycle(signal: Samples, marks: np.ndarray, name: str) -> Float[np.ndarray, " bins"]:
    marks = np.sort(marks[(marks >= 0) & (marks < len(signal))])
    if len(marks) < 3:
        raise ValueError(f"The signal holds {len(marks)} {name}, and 3 are needed. Give more.")
    lengths = np.diff(marks)
    whole = lengths < 1.5 * np.quantile(lengths, 0.5)
    places = marks[:-1][whole, None] + lengths[whole, None] * np.arange(_BINS) / _BINS
    return np.interp(places, np.arange(len(signal)), signal).mean(axis=0)


@dataclass(frozen=True)
class SimulatedBCG:
    """A simulated ballistocardiogram, and the truth behind it.

    Attributes:
        signal: the sum of the three components.
        respiratory: breathing.
        cardiac: the heartbeat.
        noise: low-pass noise.
        beats: their times, in seconds.
        sfreq: the sampling rate in Hz.
    """

    signal: Samples
    respiratory: Samples
    cardiac: Samples
    noise: Samples
    beats: Float[np.ndarray, " beats"]
    sfreq: float


def bcg(
    seconds: float = 70.0,
    sfreq: float = 200.0,
    *,
    heart_rate: float = 54.4,
    breathing_rate: float = 12.0,
    arrhythmia: float = 0.2,
    noise: float = 0.2,
    templates: BCGTemplates | None = None,
    seed: int = 0,
) -> SimulatedBCG:
    """Two coupled oscillators, each read out through its template, and low-pass noise.

    Breathing swings by 20% in rate over 30 s, and by 30% in depth over 20 s. It modulates the heart
    rate, and with it the height of each beat. The cardiac component has a deviation of 1.

    Args:
        seconds: the length.
        sfreq: the sampling rate in Hz.
        heart_rate: the mean, in beats a minute.
        breathing_rate: the mean, in breaths a minute.
        arrhythmia: the greatest relative change of the heart rate with a breath.
        noise: the deviation of the noise.
        templates: the waveforms, if not the built-in ones.
        seed: of the starting phases and the noise.

    Returns:
        The signal, its components and its beats.

    Raises:
        ValueError: if a length or a rate is not positive, `arrhythmia` is not in [0, 1), or `noise`
            is negative.

    References:
        Yao (2015), "Model-based algorithm development with focus on biosignal processing", thesis,
        University of Wuppertal, section 3.5.
    """
    if not (min(seconds, sfreq, heart_rate, breathing_rate) > 0 and seconds * sfreq >= 2):
        raise ValueError("seconds and all rates must be positive, and give two samples or more.")
    if not (0 <= arrhythmia < 1 and noise >= 0):
        raise ValueError(
            f"arrhythmia must be in [0, 1) and noise not negative, got {arrhythmia} and {noise}."
        )
    templates, rng = templates or BCGTemplates(), np.random.default_rng(seed)
    t = np.arange(round(seconds * sfreq)) / sfreq

    def phase_of(per_minute: Samples) -> Samples:
        return 2 * np.pi * (rng.uniform() + cumulative_trapezoid(per_minute / 60, t, initial=0))

    breath = phase_of(breathing_rate * (1 + 0.2 * np.sin(2 * np.pi * t / 30)))
    pace = 1 + arrhythmia * np.cos(breath + np.angle(templates.harmonics[0]))
    heart = phase_of(heart_rate * pace)
    cycles = heart / (2 * np.pi)
    beats = np.interp(np.arange(np.ceil(cycles[0]), cycles[-1]), cycles, t)
    cardiac = pace * templates.heartbeat(heart)
    respiratory = (1 + 0.3 * np.sin(2 * np.pi * t / 20 + 1)) * templates.breath(breath)
    rumble = lfilter([1], [1, -(_NOISE_DECAY ** (1 / sfreq))], rng.normal(size=len(t)))
    respiratory *= templates.breathing / respiratory.std()
    cardiac /= cardiac.std()
    rumble *= noise / rumble.std()
    return SimulatedBCG(respiratory + cardiac + rumble, respiratory, cardiac, rumble, beats, sfreq)
