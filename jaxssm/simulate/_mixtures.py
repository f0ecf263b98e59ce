"""Linear mixtures of dynamical sources."""

import dataclasses

import mne
import numpy as np
import scipy.linalg
import scipy.optimize

from jaxssm.lgssm import LGSSM

# Each electrode's degrees down from the vertex, and round from the right ear towards the nose.
_TEN_TWENTY = {
    **{"Fp1": (72, 108), "Fp2": (72, 72), "F7": (72, 144), "F3": (47.7036, 128.3634)},
    **{"Fz": (36, 90), "F4": (47.7036, 51.6366), "F8": (72, 36), "T7": (72, 180), "C3": (36, 180)},
    **{"Cz": (0, 0), "C4": (36, 0), "T8": (72, 0), "P7": (72, -144), "P3": (47.7036, -128.3634)},
    **{"Pz": (36, -90), "P4": (47.7036, -51.6366), "P8": (72, -36)},
    **{"O1": (72, -108), "O2": (72, -72)},
}
_HEAD_RADIUS = 0.095  # metres
_MICROVOLT = 1e-6
_BLINK_MICROVOLTS = 250

# Name, frequency and bandwidth in Hz, size in microvolts, and the electrode that it is nearest.
_EEG_SOURCES = (
    ("frontal drift", 0.0, 0.1, 60, "Fp1"),
    ("temporal drift", 0.0, 0.3, 30, "T8"),
    ("theta", 6.0, 0.8, 10, "Fz"),
    ("alpha", 10.0, 0.6, 20, "O2"),
    ("mu", 10.5, 0.8, 12, "C3"),
    ("beta", 20.0, 1.5, 6, "C4"),
    ("mains", 50.0, 0.01, 25, "P7"),
)


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Simulated data, and the truth behind them.

    Attributes:
        data: (channels, times).
        sfreq: in Hz.
        ch_names: one for each channel.
        sources: (sources, times).
        names: one for each source.
        mixing: (channels, sources).
        model: the model that made the data.
        projection: (sources, states), which takes the model's states to the sources.
    """

    data: np.ndarray
    sfreq: float
    ch_names: list[str]
    sources: np.ndarray
    names: list[str]
    mixing: np.ndarray
    model: LGSSM
    projection: np.ndarray

    def to_raw(self) -> mne.io.RawArray:
        """The data as an MNE recording.

        Returns:
            A copy, in which every channel is EEG.
        """
        info = mne.create_info(self.ch_names, self.sfreq, "eeg")
        return mne.io.RawArray(self.data.copy(), info, verbose="error")

    def match(self, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pair estimated sources one to one with the true ones.

        Args:
            estimates: (sources, times).

        Returns:
            For each true source, its estimate's index and their absolute correlation; or -1 and 0
                if the estimates ran out.
        """
        count = len(self.sources)
        correlations = np.abs(np.corrcoef(self.sources, estimates)[:count, count:])
        true, chosen = scipy.optimize.linear_sum_assignment(correlations, maximize=True)
        index, score = np.full(count, -1), np.zeros(count)
        index[true], score[true] = chosen, correlations[true, chosen]
        return index, score


def eeg(
    seconds: float = 60,
    sfreq: float = 250,
    *,
    channels: int | None = None,
    blinks: float = 0,
    seed: int = 0,
) -> Mixture:
    """Raw EEG in volts: two drifts, rhythms at 6, 10, 10.5 and 20 Hz, 50 Hz hum, and 4 µV of noise.

    Args:
        seconds: the length.
        sfreq: the sampling rate in Hz.
        channels: how many, with random patterns. By default, the 19 of the 10-20 system, with
            smooth scalp patterns.
        blinks: their number in a minute. They are one more source, the last, which is not part of
            `model`.
        seed: of every random choice.

    Returns:
        The data, with their true sources and mixing.

    Raises:
        ValueError: if `sfreq` is 100 Hz or less, or `blinks` is not from 0 to 90.
    """
    if sfreq <= 100:
        raise ValueError(f"sfreq must be above 100 Hz to hold the hum, got {sfreq}.")
    if not 0 <= blinks <= 90:
        raise ValueError(f"blinks is their number in a minute, from 0 to 90; got {blinks}.")
    rng = np.random.default_rng(seed)
    names, frequencies, bandwidths, sizes, peaks = zip(*_EEG_SOURCES, strict=True)
    if channels is None:
        down, around = np.radians(list(_TEN_TWENTY.values())).T
        points = np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)
        places = dict(zip(_TEN_TWENTY, _HEAD_RADIUS * np.transpose(points).round(4), strict=True))
        rows = [[np.linalg.norm(places[a] - places[b]) for b in peaks] for a in _TEN_TWENTY]
        distance = np.array(rows)
        patterns = np.exp(-((distance / 0.09) ** 2))
    else:
        patterns = rng.standard_normal((channels, len(names)))
        patterns /= np.sqrt(np.mean(patterns**2, axis=0))
    blocks = []
    for frequency, bandwidth in zip(frequencies, bandwidths, strict=True):
        pole = np.exp((2j * frequency - bandwidth) * np.pi / sfreq)
        rotation = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
        size = 2 if frequency else 1
        drive = (1 - abs(pole) ** 2) * np.eye(size)
        blocks.append((rotation[:size, :size], drive, np.eye(size)[0]))
    mixing = patterns * np.array(sizes) * _MICROVOLT
    mixture = _mix(blocks, mixing, 4 * _MICROVOLT, round(seconds * sfreq), rng)
    ch_names = mixture.ch_names if channels else list(_TEN_TWENTY)
    mixture = dataclasses.replace(mixture, sfreq=sfreq, ch_names=ch_names, names=list(names))
    if not blinks:
        return mixture
    if channels is None:
        eyes = _HEAD_RADIUS * np.array([0, 0.9511, -0.309])  # Fpz, mirrored downwards
        depths = np.array([np.linalg.norm(places[name] - eyes) for name in _TEN_TWENTY])
        pattern = (depths.min() / depths) ** 2
    else:
        pattern = 1 / (1 + np.arange(channels)) ** 1.5
    return _with_blinks(mixture, _BLINK_MICROVOLTS * _MICROVOLT * pattern, blinks, rng)


def _with_blinks(
    mixture: Mixture, pattern: np.ndarray, per_minute: float, rng: np.random.Generator
) -> Mixture:
    times = np.arange(mixture.data.shape[1]) / mixture.sfreq
    course = np.zeros(len(times))
    for slot in np.arange(times[-1] * per_minute / 60):
        since = np.maximum(times - (slot + rng.uniform(0.1, 0.7)) * 60 / per_minute, 0)
        phase = since / rng.uniform(0.08, 0.12)  # The lid closes fast, and opens more slowly.
        course += rng.uniform(0.6, 1.2) * (phase * np.exp(1 - phase)) ** 3
    return dataclasses.replace(
        mixture,
        data=mixture.data + np.outer(pattern, course),
        sources=np.vstack([mixture.sources, course]),
        names=[*mixture.names, "blinks"],
        mixing=np.column_stack([mixture.mixing, pattern]),
        projection=np.pad(mixture.projection, ((0, 1), (0, 0))),
    )


def random_sources(
    steps: int = 1000, *, sources: int = 3, order: int = 5, channels: int = 3, seed: int = 0
) -> Mixture:
    """Linear sources with random transitions of spectral radius 0.97, and unit noises.

    Args:
        steps: the number of samples.
        sources: how many there are.
        order: the states of each.
        channels: how many they are mixed into.
        seed: of every random choice.

    Returns:
        The data, with their true sources, mixing and model.

    References:
        Chiappa and Barber (2007), "Bayesian factorial linear Gaussian state-space models for
        biosignal decomposition", Signal Processing Letters.
    """
    rng = np.random.default_rng(seed)
    blocks = [
        (0.97 * block / np.abs(np.linalg.eigvals(block)).max(), np.eye(order), np.ones(order))
        for block in rng.standard_normal((sources, order, order))
    ]
    return _mix(blocks, rng.standard_normal((channels, sources)), 1.0, steps, rng)


def _mix(
    blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
    mixing: np.ndarray,
    noise: float,
    steps: int,
    rng: np.random.Generator,
) -> Mixture:
    """Each block is a source's transition, its diagonal noise covariance, and its readout."""
    transition, cov, projection = (scipy.linalg.block_diag(*x) for x in zip(*blocks, strict=True))
    states = rng.standard_normal((steps, len(cov)))
    states[1:] *= np.sqrt(np.diag(cov))
    for t in range(1, steps):
        states[t] += transition @ states[t - 1]
    sources = projection @ states.T
    channels, size = len(mixing), len(cov)
    matrices = np.eye(size), transition, cov, mixing @ projection, noise**2 * np.eye(channels)
    return Mixture(
        data=mixing @ sources + noise * rng.standard_normal((channels, steps)),
        sfreq=1.0,
        ch_names=[f"ch{n}" for n in range(channels)],
        sources=sources,
        names=[f"source {n}" for n in range(len(sources))],
        mixing=mixing,
        model=LGSSM(np.zeros(size), *matrices),  # type: ignore[arg-type]
        projection=projection,
    )
