"""The factorial model."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxssm import lgssm
from jaxssm.factorial import _dynamics, _mixing
from jaxssm.factorial._prior import Prior
from jaxssm.factorial._regression import Spread, Weights, fluctuation
from jaxssm.numerics import charts, compiled, full_precision, is_concrete, whitener


class FLGSSM(eqx.Module):
    """Independent linear dynamical sources s, mixed into noisy channels y.

        h_c[t] ~ N(A_c·h_c[t-1], Q_c),   h_c[0] ~ N(0, I),   s_c[t] = p_c·h_c[t]
        y[t] ~ N(W·s[t], R)

    Column c of W has the prior N(0, I/β_c), and the entries of A_c have the precision α_c about the
    source's rotations. A model comes from `initialize` or `fit`. Its fields are private; read it
    through the properties and `to_lgssm`.

    References:
        Chiappa and Barber (2007), "Bayesian factorial linear Gaussian state-space models for
        biosignal decomposition", Signal Processing Letters.
    """

    _prior: Prior
    _mixing: Weights
    _dynamics: Weights
    _mixing_spread: Spread
    _dynamics_spread: Spread

    @property
    def mixing(self) -> Float[Array, "*subjects channels sources"]:
        """The posterior mean of W."""
        return self._mixing.mean

    @property
    def noise_cov(self) -> Float[Array, "*subjects channels channels"]:
        """R."""
        return self._mixing.noise_cov

    @property
    def transitions(self) -> Float[Array, "*subjects sources order order"]:
        """The posterior mean of each A_c, padded with zeros to the largest order."""
        return self._dynamics.mean

    @property
    def mixing_precision(self) -> Float[Array, "*subjects  sources"]:
        """β, which grows without bound for a source that is not needed."""
        return self._mixing.precision

    @property
    def transition_precision(self) -> Float[Array, " sources"]:
        """α."""
        return self._dynamics.precision[..., 0]

    @property
    def active(self) -> Bool[Array, "*subjects  sources"]:
        """False for a source that the fit switched off.

        Such a source adds less to all of the fitted data than the noise does to one value.
        """
        return _active(self)

    @property
    def projection(self) -> Float[Array, "sources states"]:
        """The P with s = P·h, for the states of `to_lgssm`."""
        return self._prior.readout()

    @full_precision
    def with_prior(
        self,
        *,
        frequencies: Float[ArrayLike, " #lines"] | None = None,
        bandwidths: Float[ArrayLike, " #sources"] | None = None,
        transition_precision: Float[ArrayLike, " #sources"] | None = None,
        mixing_precision: Float[ArrayLike, " #sources"] | None = None,
    ) -> "FLGSSM":
        """The model under other priors, to start a fit from. The fit is differentiable in them.

        Args:
            frequencies: one for each that the sources list, in that order. One of 0 Hz stays so.
            bandwidths: of each source's rotations.
            transition_precision: holds α at this value. Where it is zero, α is learnt.
            mixing_precision: holds β likewise.

        Returns:
            A copy, with the priors that were given.

        Raises:
            ValueError: if a value is negative or of the wrong length, or the model has no such
                prior.
        """
        prior, sources = self._prior, len(self._prior.orders)
        if prior.inference == "ml" and not (transition_precision is mixing_precision is None):
            raise ValueError('inference="ml" has no precisions. Initialize with "vb" or "map".')
        if frequencies is not None:
            if not sum(prior.lines):
                raise ValueError("No source lists a frequency. Give some to initialize.")
            values = _as_hyperparameter("frequencies", frequencies, sum(prior.lines), prior.angle)
            prior = prior.with_frequencies(values)
        if bandwidths is not None:
            values = _as_hyperparameter("bandwidths", bandwidths, sources, prior.angle)
            prior = prior.with_bandwidths(values)
        held = {"transition_precision": transition_precision, "mixing_precision": mixing_precision}
        for name, given in held.items():
            if given is not None:
                change: dict = {name: _as_hyperparameter(name, given, sources, prior.angle)}
                prior = dataclasses.replace(prior, **change)
        return assemble(prior, self._mixing, self._dynamics)

    @full_precision
    def to_lgssm(self, *, fluctuations: bool = False) -> lgssm.LGSSM:
        """The same model, for the functions of `jaxssm.lgssm`.

        Args:
            fluctuations: add the parameters' uncertainty, so that smoothing gives the variational
                posterior of the states. Only a "vb" model has any.

        Returns:
            The model at the parameters' posterior mean.
        """
        prior, readout = self._prior, self.projection
        states, dtype = readout.shape[1], readout.dtype
        model = lgssm.LGSSM(
            initial_mean=jnp.zeros(states, dtype),
            initial_cov=jnp.eye(states, dtype=dtype),
            transition=prior.dense(self._dynamics.mean),
            transition_cov=prior.dense(self._dynamics.noise_cov),
            emission=self.mixing @ readout,
            emission_cov=self.noise_cov,
        )
        if not fluctuations or prior.inference != "vb":
            return model
        dynamics = prior.dense(jax.vmap(fluctuation)(self._dynamics, self._dynamics_spread))
        mixing = readout.T @ fluctuation(self._mixing, self._mixing_spread) @ readout
        return model.replace(transition_fluctuation=dynamics, emission_fluctuation=mixing)

    def _charts(self) -> charts.Charts:
        return {
            "mixing": charts.real,
            "noise_cov": charts.covariance,
            "transitions": charts.shifted(1.0),
            "_dynamics.noise_cov": charts.covariance,
        }

    def _repaired(self) -> "FLGSSM":
        return assemble(self._prior, self._mixing, self._dynamics)


def assemble(prior: Prior, mixing: Weights, dynamics: Weights) -> FLGSSM:
    """The nearest valid model, with the posterior covariances that suit it."""
    mixing, dynamics = _mixing.constrain(prior, mixing), _dynamics.constrain(prior, dynamics)
    spreads = _mixing.spread(prior, mixing), _dynamics.spread(prior, dynamics)
    return FLGSSM(prior, mixing, dynamics, *spreads)


def penalty(model: FLGSSM, share: Array | float = 1.0) -> Float[Array, ""]:
    """What the parameters cost in the objective, for a subject with this share of the dynamics."""
    mixing = _mixing.penalty(model._prior, model._mixing, model._mixing_spread)
    return mixing + share * _dynamics.penalty(model._prior, model._dynamics, model._dynamics_spread)


@compiled
def _active(model: FLGSSM) -> Bool[Array, "*subjects sources"]:
    def heard(mixing: Array, noise_cov: Array, moment: Array) -> Array:
        return jnp.sum((whitener(noise_cov)[0] @ mixing) ** 2, axis=0) * jnp.diag(moment) >= 1

    each = jnp.vectorize(heard, signature="(c,s),(c,c),(s,s)->(s)")
    return in_use(model) & each(model.mixing, model.noise_cov, model._mixing.moment)


def in_use(model: FLGSSM) -> Bool[Array, "*subjects sources"]:
    """False for the sources that were dropped. The others are computed, however faint they are."""
    return model._prior.active


def source_energies(model: FLGSSM) -> Float[Array, " sources"]:
    """Each source's expected sum of squares over the data that were fitted."""
    return model._mixing.moment.diagonal()


def source_systems(model: FLGSSM) -> list[tuple[Array, Array, Array]]:
    """Each source's transition, state noise and projection, without padding."""
    prior, dynamics = model._prior, model._dynamics
    return [
        (dynamics.mean[n, :k, :k], dynamics.noise_cov[n, :k, :k], prior.projection[n, :k])
        for n, k in enumerate(prior.orders)
    ]


def _as_hyperparameter(name: str, value: ArrayLike, count: int, like: Array) -> Array:
    if np.shape(value) not in ((), (count,)):
        each = "frequency that the sources list" if name == "frequencies" else "source"
        raise ValueError(
            f"{name} must be one number, or one for each {each} ({count}); "
            f"got shape {np.shape(value)}."
        )
    if is_concrete(value) and not np.all(np.isfinite(value) & (np.asarray(value) >= 0)):
        raise ValueError(f"{name} must be finite, and zero or more; got {value}.")
    return jnp.broadcast_to(jnp.asarray(value, like.dtype), count)
