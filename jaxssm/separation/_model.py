"""The model as one pytree, with a fixed number of slots."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxssm.lgssm import LGSSM
from jaxssm.numerics import check_count, full_precision, solve, stationary_cov
from jaxssm.separation._bursts import Bursts
from jaxssm.separation._head import Head
from jaxssm.separation._heart import Heart
from jaxssm.separation._intake import Sensors
from jaxssm.separation._kinds import UNUSED
from jaxssm.separation._settings import Settings
from jaxssm.separation._steady import Steady, autoregression
from jaxssm.separation._verdicts import Verdicts, plain_kinds

_WHITE = 0.3  # of each direction's lowest density is taken for sensor noise

_solve_each = jnp.vectorize(solve, signature="(n,n),(n,k)->(n,k)")


class Model(eqx.Module):
    """A recording is the brain's background, steady sources, sources that come and go, and noise.

        y[t] = background[t] + Σ_k mixing[:, k]·x_k[t] + noise[t]

    The background has full rank, and a smooth spectrum in each direction. A steady source is a
    damped rotation. An eye, a muscle or a transient has a drive that a hidden chain turns up and
    down, and the heart repeats one waveform. The noise is what no head could make: that of single
    electrodes, and of movements. The number of slots depends on the number of channels alone, so
    the models of a cohort stack. Every leaf is a float, so `jax.grad` takes a model.

    Attributes:
        settings: its priors and thresholds. Replace them with `equinox.tree_at`.
        sfreq: the sampling rate in Hz.
    """

    settings: Settings
    _sensors: Sensors
    _steady: Steady
    _slow: Bursts | None
    _fast: Bursts | None
    _heart: Heart | None
    _usual: Float[Array, " channels"] | None  # the size of each channel's EEG
    sfreq: float = eqx.field(static=True)
    _head: Head | None = None
    _verdicts: Verdicts | None = None

    @property
    def _switching(self) -> list[Bursts | Heart]:
        return [part for part in (self._slow, self._fast, self._heart) if part is not None]

    @property
    def _judged(self) -> Verdicts | None:
        """On the host."""
        return self._verdicts if self._verdicts and self._verdicts.judged else None

    @property
    def mixing(self) -> Float[Array, "*batch channels slots"]:
        """Each slot's pattern, in the data's units. It is zero for a slot that is not in use."""
        return self._columns[4]

    @property
    def kinds(self) -> Int[Array, "*batch slots"]:
        """Each slot's index in `KINDS`, or −1 if it is not in use."""
        return self._columns[0]

    @property
    def bad_channels(self) -> Bool[Array, "*batch channels"]:
        """True for each channel whose own noise swamps the brain throughout."""
        return (self._head.bad if self._head else 0 * self._sensors.scale) > 0.5

    @property
    def frequencies(self) -> Float[Array, "*batch slots"]:
        """Each steady source's peak in Hz, and zero for every other slot."""
        return self._columns[1]

    @property
    def bandwidths(self) -> Float[Array, "*batch slots"]:
        """The full width of that peak at half power."""
        return self._columns[2]

    @property
    def evidence(self) -> Float[Array, "*batch slots"]:
        """The nats that the fit would lose without each source, all else unchanged."""
        return self._columns[3]

    @property
    @full_precision
    def _columns(self) -> tuple:
        """For a stack of models too. A model of NumPy arrays stays on the host."""
        steady, others = self._steady, self._switching
        on_host = all(isinstance(x, np.ndarray) for x in jax.tree.leaves((steady, others)))
        xp: Any = np if on_host else jnp
        kinds = plain_kinds(steady, xp)
        if said := self._verdicts:
            kinds = xp.where(said.judged[..., None] > 0.5, xp.rint(said.kinds).astype(int), kinds)
        kinds = xp.concatenate([kinds, *(xp.rint(part.kinds).astype(int) for part in others)], -1)
        used, zeros = kinds != UNUSED, [0 * part.kinds for part in others]
        factors = self.sfreq / steady.sfreq
        frequencies = xp.concatenate([steady.frequencies * factors, *zeros], -1)
        widths = xp.concatenate([steady.widths * factors, *zeros], -1)
        evidence = xp.concatenate([part.evidence for part in (steady, *others)], -1)
        linear = np.linalg.solve if on_host else _solve_each
        patterns = [linear(steady.unmixing, steady.patterns), *(part.patterns for part in others)]
        mixing = xp.concatenate(patterns, -1)
        mixing = self._sensors.scale[..., None] * (mixing - self._sensors.empty @ mixing)
        return (
            kinds,
            frequencies * used,
            widths * used,
            evidence * used,
            mixing * used[..., None, :],
        )

    @full_precision
    def to_lgssm(self, order: int = 12) -> LGSSM:
        """The background and the steady sources as a state-space model of data with no offset.

        The states are each steady slot's value, then each one's quadrature, then the background's
        directions at each lag. It starts in its stationary distribution.

        Args:
            order: of the autoregression that stands for each direction of the background.

        Returns:
            The model, in the data's units.
        """
        check_count("order", order, 1)
        steady, bins, dtype = self._steady, self._steady.bins, self._steady.widths.dtype
        spectra = (steady.spectra(bins.hertz)[0] * jnp.exp(steady.response)[:, None]).T
        noise, angles = _WHITE * spectra.min(axis=1), 2 * np.pi * bins.hertz / steady.sfreq
        predictors, variances = autoregression(spectra - noise[:, None], angles, bins.shares, order)
        channels = len(noise)
        companion = jnp.eye(order * channels, k=-channels, dtype=dtype)
        companion = companion.at[:channels].set(jnp.hstack(jax.vmap(jnp.diag)(predictors.T)))
        drive = jnp.diag(jnp.pad(variances, (0, (order - 1) * channels)))

        rates = jax.lax.complex(-steady.widths, 2 * steady.frequencies)
        poles = jnp.exp(rates * np.pi / steady.sfreq)
        real, imaginary = jnp.diag(poles.real), jnp.diag(poles.imag)
        drives = -jnp.expm1(-2 * np.pi / steady.sfreq * jnp.tile(steady.widths, 2))
        response = jnp.interp(steady.frequencies, bins.hertz.astype(dtype), steady.response)
        sizes = jnp.exp(response / 2)
        spread = solve(steady.unmixing, jnp.eye(channels, dtype=dtype))
        spread *= self._sensors.scale[:, None]
        patterns, join = steady.patterns * sizes, jax.scipy.linalg.block_diag
        return LGSSM(
            initial_mean=jnp.zeros(len(drives) + len(drive), dtype),
            initial_cov=join(jnp.eye(len(drives), dtype=dtype), stationary_cov(companion, drive)),
            transition=join(jnp.block([[real, -imaginary], [imaginary, real]]), companion),
            transition_cov=join(jnp.diag(drives), drive),
            emission=spread
            @ jnp.hstack([patterns, 0 * patterns, jnp.eye(channels, len(drive), dtype=dtype)]),
            emission_cov=spread * noise @ spread.T,
        )


class Sources(eqx.Module):
    """The posterior of every slot, given a recording.

    Attributes:
        means: the time courses. `means @ model.mixing.T` is their part of the data.
        variances: the mean posterior variance of a sample, away from gaps.
        activity: the probability that a source is on. A steady one always is.
        unrepaired: True where no subtraction leaves anything like EEG. The sources that come and
            go are zero there, so that nothing is filled in in silence.
        noise: the passing noise of electrodes and movements, in the data's units. It has no slots,
            since its pattern is new each time.
    """

    means: Float[Array, "steps slots"]
    variances: Float[Array, " slots"]
    activity: Float[Array, "steps slots"]
    unrepaired: Bool[Array, " steps"]
    noise: Float[Array, "steps channels"] | None = None
