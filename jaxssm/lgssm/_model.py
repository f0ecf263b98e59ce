"""The model, and what inference on it returns."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm.numerics import charts

# The axes of each parameter when it is constant in time.
AXES = {
    "initial_mean": ("states",),
    "initial_cov": ("states", "states"),
    "transition": ("states", "states"),
    "transition_cov": ("states", "states"),
    "emission": ("channels", "states"),
    "emission_cov": ("channels", "channels"),
    "transition_offset": ("states",),
    "emission_offset": ("channels",),
    "transition_input": ("states", "inputs"),
    "emission_input": ("channels", "inputs"),
    "transition_fluctuation": ("states", "states"),
    "emission_fluctuation": ("states", "states"),
}


def as_names(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(sorted(set(names)))


class LGSSM(eqx.Module):
    """A linear Gaussian state-space model, with states h, observations y and inputs u.

        h[0] ~ N(initial_mean, initial_cov)
        h[t] ~ N(transition·h[t-1] + transition_offset + transition_input·u[t], transition_cov)
        y[t] ~ N(emission·h[t] + emission_offset + emission_input·u[t], emission_cov)

    Covariances may be singular. A parameter named in `time_varying` has a leading axis with one
    entry for each step. Entry t belongs to the equations of step t, so that of a transition
    parameter is unused at t = 0.

    The two fluctuations are for variational Bayes, where parameters are uncertain. They multiply
    the density by exp(-½·hᵀ·S·h): `transition_fluctuation` at h[t-1] for each t > 0, and
    `emission_fluctuation` at h[t] for each t with an observed channel. The log-likelihood is then
    the log normaliser of the variational posterior.

    Attributes:
        initial_mean: of the first state, which emits y[0].
        initial_cov: its covariance.
        transition: from each state to the next.
        transition_cov: of the noise that drives the states.
        emission: from a state to its observation.
        emission_cov: of the observations' noise.
        transition_offset: a constant added to each state but the first.
        emission_offset: a constant added to each observation.
        transition_input: the inputs' weights in the states.
        emission_input: their weights in the observations.
        transition_fluctuation: S for the transition, as above.
        emission_fluctuation: S for the emission.
        time_varying: the names of the parameters that change from step to step.

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, chapter 6.
    """

    initial_mean: Float[Array, " states"]
    initial_cov: Float[Array, "states states"]
    transition: Float[Array, "*steps states states"]
    transition_cov: Float[Array, "*steps states states"]
    emission: Float[Array, "*steps channels states"]
    emission_cov: Float[Array, "*steps channels channels"]
    _: dataclasses.KW_ONLY
    transition_offset: Float[Array, "*steps states"] | None = None
    emission_offset: Float[Array, "*steps channels"] | None = None
    transition_input: Float[Array, "*steps states inputs"] | None = None
    emission_input: Float[Array, "*steps channels inputs"] | None = None
    transition_fluctuation: Float[Array, "*steps states states"] | None = None
    emission_fluctuation: Float[Array, "*steps states states"] | None = None
    time_varying: tuple[str, ...] = eqx.field(default=(), static=True, converter=as_names)

    def replace(self, **changes: Any) -> Self:
        """Change some parameters.

        Args:
            **changes: their new values, by name.

        Returns:
            A copy with those values.
        """
        return dataclasses.replace(self, **changes)

    def _charts(self) -> charts.Charts:
        learnt = [name for name in AXES if not name.endswith("_fluctuation")]
        return {name: charts.covariance if "_cov" in name else charts.real for name in learnt}


def parameters(model: LGSSM) -> dict[str, Array]:
    """The parameters that the model has, by name."""
    return {name: getattr(model, name) for name in AXES if getattr(model, name) is not None}


_METHODS = "scan", "sqrt", "parallel", "cyclic", "settling", "two-filter"


class _Result(eqx.Module):
    # Under `jit` the choice is made at run time, so it is an array. As a float, it lets a whole
    # result be differentiated.
    _method: Float[Array, ""] | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def method(self) -> str | None:
        """What ran: "scan", "sqrt", "parallel", "cyclic", "settling" or "two-filter".

        It ends in " in float64" if float32 gave way to that. One method serves a whole `vmap`. Read
        it outside `jit`.
        """
        if self._method is None:
            return None
        widened, index = divmod(int(np.max(self._method)), len(_METHODS))
        return _METHODS[index] + widened * " in float64"


def signed(result: Any, method: str) -> Any:
    """The result, saying which method gave it if it has a place for that."""
    if not isinstance(result, _Result):
        return result
    dtype = result.log_likelihood.dtype  # type: ignore[attr-defined]
    return dataclasses.replace(result, _method=jnp.asarray(_METHODS.index(method), dtype))


def signed_as_widened(result: Any) -> Any:
    if not isinstance(result, _Result) or result._method is None:
        return result
    return dataclasses.replace(result, _method=result._method + len(_METHODS))


class Filtered(_Result):
    """The moments of each h[t] given y[0], ..., y[t].

    Attributes:
        means: of the states.
        covs: their covariances.
        log_likelihood: log p(y).
    """

    means: Float[Array, "steps states"]
    covs: Float[Array, "steps states states"]
    log_likelihood: Float[Array, ""]


class Smoothed(_Result):
    """The moments of each h[t] given all of y.

    Attributes:
        means: of the states.
        covs: their covariances.
        cross_covs: entry t is Cov(h[t], h[t+1]).
        log_likelihood: log p(y).
    """

    means: Float[Array, "steps states"]
    covs: Float[Array, "steps states states"]
    cross_covs: Float[Array, "steps-1 states states"]
    log_likelihood: Float[Array, ""]


class Statistics(_Result):
    """What an M-step needs of the posterior.

    Attributes:
        means: E[h[t]].
        second_moment: Σ E[h[t]·h[t]ᵀ].
        cross_moment: Σ E[h[t]·h[t+1]ᵀ].
        initial_moment: the first term of `second_moment`.
        final_moment: its last term.
        log_likelihood: log p(y).
    """

    means: Float[Array, "steps states"]
    second_moment: Float[Array, "states states"]
    cross_moment: Float[Array, "states states"]
    initial_moment: Float[Array, "states states"]
    final_moment: Float[Array, "states states"]
    log_likelihood: Float[Array, ""]
