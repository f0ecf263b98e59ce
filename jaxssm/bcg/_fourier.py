"""The Gaussian process's likelihood in a finite basis, at a cost linear in the steps."""

import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm.bcg._checks import check_signal
from jaxssm.bcg._process import Mask, Seconds, WaveformProcess
from jaxssm.bcg._renewal import LONGEST, Times
from jaxssm.numerics import cast, cholesky, compiled, is_concrete, solve_triangular

_REACH = 5.5  # standard deviations of a Gaussian, beyond which it counts as zero
_NEGLIGIBLE = math.exp(-(_REACH**2) / 2)


class FourierLikelihood(eqx.Module):
    """A function from beats to log p(y | beats), to give to `sample_beats`.

    The signal is Φ·w plus noise, with standard normal w, so Woodbury's identity leaves a matrix of
    the size of the basis. That size suits the process given to `of`, and stays as it is.
    """

    process: WaveformProcess
    _y: Seconds
    _mask: Array
    _t: Seconds
    _harmonics: int = eqx.field(static=True)
    _drifts: int = eqx.field(static=True)
    _waves: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, process: WaveformProcess, y: Seconds, sfreq: float, mask: Mask = None) -> Self:
        """Choose a basis that holds the covariance to about a millionth.

        The other arguments are those of `WaveformProcess.log_likelihood`.

        Args:
            process: the waveform's covariance.

        Returns:
            The likelihood, as a function of the beats.

        Raises:
            ValueError: if the process or `sfreq` is traced, or y holds NaN that is not masked.
        """
        if not is_concrete((process, sfreq)):
            raise ValueError(
                "The basis depends on the values of the process and sfreq. Call "
                "FourierLikelihood.of outside jit, grad and vmap, and transform what it returns."
            )
        y, mask = check_signal(y, mask)
        span, width = len(y) / sfreq, float(process.width)
        phased = process.clock == "phase"
        harmonics = math.ceil(_REACH / width) + 3 if phased else _waves_needed(LONGEST, width)
        reach, drifts = (span / 2 / float(process.memory)) ** 2, 1
        while drifts < reach or (
            drifts * math.log(reach) - math.lgamma(drifts + 1) - reach > math.log(_NEGLIGIBLE)
        ):
            drifts += 1
        waves = tuple(_waves_needed(span, s) for s in np.asarray(process.background_scale))
        t = jnp.arange(len(y), dtype=y.dtype) / sfreq
        return cls(cast(process, y.dtype), y, mask, t, harmonics, drifts, waves)

    @compiled
    def __call__(self, beats: Times) -> Float[Array, ""]:
        process, t = self.process, self._t
        position = process._position(t, beats)
        if process.clock == "phase":
            cycle = _periodic(position, process.width, self._harmonics)
        else:
            cycle = _stationary(position, LONGEST, process.width, self._harmonics)
        drift = _slow((t - t[-1] / 2) / process.memory, self._drifts)
        parts = [process.amplitude * (cycle[:, :, None] * drift[:, None]).reshape(len(t), -1)]
        for part, waves in enumerate(self._waves):
            scale = process.background_scale[part]
            parts.append(process.background_sd[part] * _stationary(t, t[-1], scale, waves))
        basis = jnp.concatenate(parts, axis=1) * self._mask[:, None] / process.noise_sd
        y = self._y / process.noise_sd
        factor = cholesky(basis.T @ basis + jnp.eye(basis.shape[1], dtype=y.dtype))
        explained = solve_triangular(factor, y @ basis, lower=True)
        constant = self._mask.sum(dtype=y.dtype) * jnp.log(2 * jnp.pi * process.noise_sd**2)
        return (explained @ explained - y @ y - constant) / 2 - jnp.log(jnp.diag(factor)).sum()


def _waves_needed(span: float, scale: float) -> int:
    return math.ceil(_REACH * (span / scale + _REACH) / (2 * math.pi))


def _waves(angle: Seconds, amplitudes: Float[Array, " waves+1"]) -> Float[Array, "steps basis"]:
    """A basis for the covariance Σ_k amplitudes_|k|² · cos k(angle − angle′), k of either sign."""
    angles = angle[:, None] * jnp.arange(1, len(amplitudes), dtype=angle.dtype)[None]
    weights = math.sqrt(2) * amplitudes[None, 1:]
    level = jnp.full((len(angle), 1), amplitudes[0])
    return jnp.concatenate([level, weights * jnp.cos(angles), weights * jnp.sin(angles)], axis=1)


def _periodic(phase: Seconds, width: Array, harmonics: int) -> Array:
    grid = jnp.linspace(0, jnp.pi, 4 * harmonics, endpoint=False, dtype=phase.dtype)
    power = jnp.fft.rfft(jnp.exp(-2 * jnp.sin(grid) ** 2 / width**2), norm="forward").real
    floor = jnp.finfo(phase.dtype).eps
    return _waves(2 * phase, jnp.sqrt(jnp.maximum(power[: harmonics + 1], floor)))


def _stationary(x: Seconds, span: float | Array, scale: Array, waves: int) -> Array:
    step = 2 * jnp.pi / (span + _REACH * scale)
    frequencies = step * scale * jnp.arange(waves + 1, dtype=x.dtype)
    height = jnp.sqrt(step * scale / math.sqrt(2 * math.pi))
    return _waves(step * x, height * jnp.exp(-(frequencies**2) / 4))


def _slow(x: Seconds, terms: int) -> Array:
    """exp(−(x − x′)² / 2) = Σ_k f_k(x)·f_k(x′), with f_k(x) = exp(−x² / 2)·xᵏ / √k!."""
    ratios = x[:, None] / jnp.sqrt(jnp.arange(1, terms, dtype=x.dtype))[None]
    return jnp.cumprod(jnp.concatenate([jnp.exp(-(x**2) / 2)[:, None], ratios], axis=1), axis=1)
