"""Fitting a model, and inference under it."""

import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxssm import lgssm
from jaxssm.factorial._model import FLGSSM, in_use
from jaxssm.factorial._prior import Prior
from jaxssm.factorial._regression import Weights
from jaxssm.factorial._step import (
    Coordinates,
    Data,
    Length,
    Pieces,
    as_data,
    engine,
    expect,
    from_coordinates,
    objective,
    step,
    to_coordinates,
    update,
)
from jaxssm.numerics import (
    Fit,
    Iteration,
    at_optimum,
    batched_alike,
    compiled,
    detached,
    following,
    has_float64,
    in_float64,
    refusing,
    restate,
    slowed,
    take,
)

Sequences = Float[ArrayLike, "*pieces steps channels"]

# A fit that is differentiated runs on towards the last of these gains, and must at least pass the
# second. If it was given fewer iterations than usual, it must slow to the first within those, or
# it was meant to stop short. All are nats for each entry.
_NEAR, _REACHED, _TIGHT = 1e-6, 1e-10, 1e-11
_USUAL, _FURTHER = 500, 20_000  # iterations


class Run(eqx.Module):
    """A fit under way. Advancing it compiles once, whatever the steps and the tolerance."""

    prior: Prior
    state: Iteration[Coordinates]
    unit: Float[Array, ""]  # The fit runs on y / unit, so that units never matter.
    offset: Float[Array, ""]  # what that changes in the objective

    @classmethod
    @compiled
    def start(
        cls,
        model: FLGSSM,
        y: Pieces,
        length: Array | None,
        max_iterations: int,
        accelerate: bool = True,
    ) -> Self:
        unit = detached(jnp.sqrt(jnp.mean(jnp.diag(model.noise_cov))))
        model = _rescale(model, 1 / unit)
        coordinates = to_coordinates(model._mixing, model._dynamics)
        state = Iteration.start(coordinates, max_iterations, accelerate, gradient=True)
        count = Data.of(y, length).entries
        if model._prior.inference == "map" and not model._prior.known_mixing:
            count += jnp.sum(in_use(model), dtype=y.dtype) * y.shape[-1]
        return cls(model._prior, state, unit, -count * jnp.log(unit))

    @compiled
    def advance(
        self,
        y: Pieces,
        length: Array | None,
        steps: Int[ArrayLike, ""],
        tolerance: Float[ArrayLike, ""],
        rescale: bool | Bool[Array, ""] = False,
    ) -> Self:
        data = Data.of(y / self.unit, length)
        one = functools.partial(step, self.prior, data, rescale=rescale)
        state = self.state.advance(one, jnp.asarray(steps), jnp.asarray(tolerance), data.entries)
        return type(self)(self.prior, state, self.unit, self.offset)

    @compiled
    def result(self) -> Fit[FLGSSM]:
        return self.restore(self.state.result())

    def restore(self, found: Fit[Coordinates]) -> Fit[FLGSSM]:
        """A fit in coordinates, as a model of the data in their own units."""
        model = _rescale(from_coordinates(self.prior, found.params), self.unit)
        return restate(found, model, self.offset)


def _rescale(model: FLGSSM, factor: Array) -> FLGSSM:
    """The same model for y times `factor`."""
    (mean, noise_cov, precision, moment), spread = model._mixing, model._mixing_spread
    weights = Weights(mean * factor, noise_cov * factor**2, precision / factor**2, moment)
    count = jnp.sum(in_use(model), dtype=mean.dtype) * len(mean)
    log_det = spread.log_det + 2 * count * jnp.log(factor)
    spread = spread._replace(columns=spread.columns * factor, log_det=log_det)
    held = model._prior.mixing_precision / factor**2
    prior = dataclasses.replace(model._prior, mixing_precision=held)
    return FLGSSM(prior, weights, model._dynamics, spread, model._dynamics_spread)


@refusing
def fit(
    model: FLGSSM,
    y: Sequences,
    *,
    length: Length = None,
    max_iterations: int = _USUAL,
    tolerance: float = 1e-6,
    accelerate: bool = True,
) -> Fit[FLGSSM]:
    """Raise `bound`, by default the lower bound on the log evidence, by variational EM.

    The result is differentiable in y and in the arguments of `with_prior`. The derivative is that
    of the optimum, so under `grad` the fit runs on to it in float64, past both of its limits.

    Args:
        model: the start, from `initialize` or an earlier fit.
        y: one sequence, or several of one length, which share the model.
        length: the steps from this one on are padding, and so is a piece of nothing but zeros.
            It lets recordings of different lengths share a `vmap`, or a compiled program.
        max_iterations: the most E-steps.
        tolerance: stop when an iteration gains less than this many nats for each entry of y.
        accelerate: False gives plain EM.

    Returns:
        The fit, whose `params` are the model.

    Raises:
        ValueError: if y holds NaN or has other channels than the model, or `length` is out of
            range; or under `grad`, if no optimum is reached, or if a lowered `max_iterations`
            cuts the fit short. Under `jit` the last two give NaN.
        TypeError: if `model` is not from `initialize` or `fit`.

    Examples:
        >>> from jaxssm import factorial, simulate
        >>> y = simulate.modulated_sinusoids(steps=400).data.T
        >>> start = factorial.initialize(y, [[10], [14], [20]], sfreq=200)
        >>> found = factorial.fit(start, y, max_iterations=20)
        >>> factorial.separate(found.params, y).shape
        (400, 3)

    References:
        Chiappa and Barber (2007), "Bayesian factorial linear Gaussian state-space models for
        biosignal decomposition", Signal Processing Letters.
    """
    pieces, length = data_for(model, y, length)
    nats = jnp.asarray(tolerance, pieces.dtype)
    run = _fit_single if pieces.dtype == jnp.float32 else _fit
    return run(model, pieces, length, nats, max_iterations, accelerate)


@compiled
def _fit(
    model: FLGSSM,
    y: Pieces,
    length: Array | None,
    tolerance: Array,
    max_iterations: int,
    accelerate: bool,
) -> Fit[FLGSSM]:
    run = Run.start(model, y, length, max_iterations, accelerate)
    given = run, y, length, tolerance
    searches = eqx.Partial(_search, *given), eqx.Partial(_search_on, *given, accelerate)
    return run.restore(at_optimum(*searches, _condition(run, y, length)))


_fit_single = eqx.filter_custom_jvp(lambda *given: batched_alike(_fit(*given)))


@_fit_single.def_jvp
def _fit_single_jvp(primals: tuple, tangents: tuple) -> tuple[Fit[FLGSSM], Fit[FLGSSM]]:
    if not has_float64():
        raise ValueError(
            "The derivative of factorial.fit needs float64, which this device lacks: in float32, "
            "rounding stops the fit too far from its optimum. Use a CPU or a GPU."
        )
    # Two programs, so that the reverse pass does not search again.
    optimum = _in_float64(_optimum, *detached(primals))
    follow = functools.partial(_in_float64, _followed, *optimum)
    found, change = eqx.filter_jvp(follow, primals[:3], tangents[:3])
    return batched_alike(found), change


_in_float64 = compiled(in_float64)


def _optimum(
    model: FLGSSM,
    y: Pieces,
    length: Array | None,
    tolerance: Array,
    max_iterations: int,
    accelerate: bool,
) -> tuple[Fit[Coordinates], Array]:
    run = Run.start(model, y, length, max_iterations, accelerate)
    return _search_on(run, y, length, tolerance, accelerate)


def _followed(
    found: Fit[Coordinates], reached: Array, model: FLGSSM, y: Pieces, length: Array | None
) -> Fit[FLGSSM]:
    run = Run.start(model, y, length, len(found.trace))
    return run.restore(following(found, reached, _condition(run, y, length)))


def _search(run: Run, y: Pieces, length: Array | None, tolerance: Array) -> Fit[Coordinates]:
    nats = tolerance * Data.of(y, length).entries
    return run.advance(y, length, jnp.int32(len(run.state.trace)), nats).state.result()


def _search_on(
    run: Run, y: Pieces, length: Array | None, tolerance: Array, accelerate: bool
) -> tuple[Fit[Coordinates], Array]:
    """The plain fit, and then one that rescales. Rescaling sooner could switch off a source."""
    own, entries = len(run.state.trace), Data.of(y, length).entries

    # One loop over the two keeps one copy of the step in the program.
    def stage(params: Coordinates, plan: tuple) -> tuple[Coordinates, Fit[Coordinates]]:
        state = Iteration.start(params, max(own, _FURTHER), accelerate, gradient=True)
        found = dataclasses.replace(run, state=state).advance(y, length, *plan).state.result()
        return found.params, found

    nats = jnp.minimum(tolerance, jnp.array([_NEAR, _TIGHT], y.dtype)) * entries
    plans = np.array([own, _FURTHER], np.int32), nats, np.array([False, True])
    both = lax.scan(stage, run.state.candidate, plans)[1]
    first, found = take(both, 0), take(both, 1)
    first = dataclasses.replace(first, trace=first.trace[:own])
    near = slowed(first, jnp.maximum(tolerance, _NEAR) * entries).any() | (own >= _USUAL)
    reached = near & slowed(found, _REACHED * entries)[found.iterations - 1]
    iterations = first.iterations + found.iterations
    return dataclasses.replace(found, trace=first.trace, iterations=iterations), reached


def _condition(run: Run, y: Pieces, length: Array | None) -> eqx.Partial:
    known = run.state.candidate[0].mean
    return eqx.Partial(_settled, run.prior, Data.of(y / run.unit, length), known)


def _settled(prior: Prior, data: Data, known: Array, at: Coordinates) -> tuple[Array, Coordinates]:
    """The objective, and the EM step, which is zero at an optimum."""
    model = from_coordinates(prior, at)
    value, *sums = expect(model, data)
    mixing, dynamics = update(model, *sums)
    mixing = mixing._replace(mean=known) if prior.known_mixing else mixing
    return value, optax.tree.sub((mixing, dynamics), at)


def bound(model: FLGSSM, y: Sequences, *, length: Length = None) -> Float[Array, ""]:
    """The objective of `fit`. For "vb" it is the lower bound on the log evidence log p(y),

        log ∫ exp E_q[log p(y, h | A, W)] dh - KL(q(A) ‖ p(A)) - KL(q(W) ‖ p(W));

    for "map", log p(y, A, W); and for "ml", log p(y | A, W).

    The arguments and errors are those of `fit`.

    Returns:
        The objective in nats, summed over the sequences.
    """
    return _bound(model, *data_for(model, y, length))


@compiled
def _bound(model: FLGSSM, y: Pieces, length: Array | None) -> Array:
    data = Data.of(y, length)
    return objective(model, data, jnp.sum(_each(model.to_lgssm(fluctuations=True), data)))


def log_likelihood(
    model: FLGSSM, y: Sequences, *, length: Length = None
) -> Float[Array, "*pieces"]:
    """The score for held-out data. The arguments and errors are those of `fit`.

    Returns:
        The log-likelihood of each sequence, at the parameters' posterior mean.
    """
    return _log_likelihood(model, *data_for(model, y, length)).reshape(np.shape(y)[:-2])


@compiled
def _log_likelihood(model: FLGSSM, y: Pieces, length: Array | None) -> Array:
    return _each(model.to_lgssm(), Data.of(y, length))


def _each(chain: lgssm.LGSSM, data: Data) -> Float[Array, " pieces"]:
    def one(y: Array) -> Array:
        return lgssm.log_likelihood(chain, y, method=engine(y.dtype), length=data.length)

    return data.real * jax.vmap(one)(data.pieces)


def separate(
    model: FLGSSM, y: Sequences, *, length: Length = None
) -> Float[Array, "*pieces steps sources"]:
    """The sources in y. The arguments and errors are those of `fit`.

    Returns:
        Their posterior means, which are zero in the padding from `length` on.
    """
    return _separate(model, *data_for(model, y, length)).reshape(*np.shape(y)[:-1], -1)


@compiled
def _separate(model: FLGSSM, y: Pieces, length: Array | None) -> Array:
    chain = model.to_lgssm(fluctuations=True)

    def one(piece: Array) -> Array:
        return lgssm.smoothed_means(chain, piece, length) @ model.projection.T

    return one(y[0]) if len(y) == 1 else jax.vmap(one)(y)


def data_for(model: FLGSSM, y: Sequences, length: Length) -> tuple[Pieces, Array | None]:
    if not isinstance(model, FLGSSM):
        raise TypeError(f"model must come from initialize or fit, got {type(model).__name__}.")
    pieces, length = as_data(y, length, len(model.mixing))
    return pieces.astype(model.mixing.dtype), length
