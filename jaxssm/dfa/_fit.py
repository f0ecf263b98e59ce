"""Fitting a model, and inference under it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxssm.dfa import _optimizer
from jaxssm.dfa._drive import Drive, starting_drive
from jaxssm.dfa._factors import Factors
from jaxssm.dfa._model import DFA, Data, as_data, change_of_units, check_model, data_for, objective
from jaxssm.dfa._start import affine_networks
from jaxssm.numerics import Fit, ascend, check_count, check_shape, compiled, is_concrete, restate

Sequences = Float[ArrayLike, "*pieces steps channels"]


def fit(
    model: DFA, y: Sequences, *, max_iterations: int = 1000, tolerance: float = 1e-5
) -> Fit[DFA]:
    """Raise `bound`, the lower bound on the log evidence, over the networks, priors and factors.

    Args:
        model: the start for these data, from `initialize`, `infer` or an earlier fit.
        y: one sequence, or several of one length, which share the model.
        max_iterations: the most iterations.
        tolerance: stop when an iteration gains less than this many nats for each entry of y.

    Returns:
        The fit. Its `params` are the model, which holds the factors of y.

    Raises:
        ValueError: if y holds NaN or is not of the shape of the model's data, or the model comes
            from `fit_switching`.

    Examples:
        >>> from jaxssm import dfa, simulate
        >>> y = simulate.modulated_sinusoids(steps=200).data.T
        >>> start = dfa.initialize(y, [(8, 12), (19, 21)], sfreq=200)
        >>> dfa.fit(start, y, max_iterations=20).params.factors.shape
        (200, 4)

    References:
        Särelä, Valpola, Vigário and Oja (2001), "Dynamical factor analysis of rhythmic
        magnetoencephalographic activity".
    """
    check_count("max_iterations", max_iterations, 1)
    y = _steady_data(model, y)
    return _fit(model, y, int(max_iterations), jnp.asarray(tolerance, y.dtype))


@compiled
def _fit(model: DFA, y: Array, max_iterations: int, tolerance: Array) -> Fit[DFA]:
    data = data_for(model, y)
    found = ascend(
        lambda params: objective(params[0], lax.stop_gradient(params[1]), data),
        (model._networks, model._factors),
        _optimizer.everything(data),
        max_iterations=max_iterations,
        tolerance=tolerance * y.size,
        patience=_optimizer.HELD,
        differentiable=False,
    )
    networks, factors = found.params
    affine = affine_networks(factors, data, len(networks.dynamics.weights.mean))
    model = dataclasses.replace(model, _networks=networks, _factors=factors, _affine=affine)
    return restate(found, model, change_of_units(model, data))


def fit_switching(
    model: DFA,
    y: Sequences,
    frame: int,
    *,
    levels: int = 2,
    max_iterations: int = 100,
    tolerance: float = 1e-5,
) -> Fit[DFA]:
    """Let each block's innovations switch between variances, so that a rhythm can come and go.

    Each block gets a Markov chain that scales its Q, and `DFA.drive` shows what it does.
    The networks stay as they are. The other arguments are those of `fit`.

    Args:
        model: the `params` of `fit`.
        y: its data.
        frame: the steps for which a chain holds its level. A quarter of a second suits EEG.
        levels: how many variances each chain has.

    Returns:
        The fit, whose `params` are the model with its chains.

    Raises:
        ValueError: as `fit` does, or if `frame` is under 1 or `levels` under 2.
    """
    check_count("frame", frame, 1)
    check_count("levels", levels, 2)
    check_count("max_iterations", max_iterations, 1)
    y = _steady_data(model, y)
    drive = starting_drive(len(model._networks.dynamics.weights.mean), levels, frame, y.dtype)
    return _fit_switching(model, y, drive, jnp.asarray(tolerance, y.dtype), int(max_iterations))


@compiled
def _fit_switching(
    model: DFA, y: Array, drive: Drive, tolerance: Array, max_iterations: int
) -> Fit[DFA]:
    data = data_for(model, y)
    start = _optimizer.first_driven(model._networks, model._factors, data, drive, learn=True)
    return _settle(model, start, data, tolerance, max_iterations, learn=True)


def infer(
    model: DFA,
    y: Sequences,
    *,
    present: Bool[ArrayLike, " channels"] | None = None,
    length: Int[ArrayLike, ""] | None = None,
    max_iterations: int = 500,
    tolerance: float = 1e-6,
) -> Fit[DFA]:
    """The same networks, with the factors of other data. The objective is `bound` for those data.

    The other arguments are those of `fit`.

    Args:
        model: a fitted model.
        present: False for the channels to ignore.
        length: the steps from this one on are padding, and their factors are zero.

    Returns:
        The fit, whose `params` hold the factors of y.

    Raises:
        ValueError: if y holds NaN or has other channels, or `present` or `length` does not match
            it.
    """
    check_count("max_iterations", max_iterations, 1)
    y = _any_data(model, y)
    seen = np.ones(y.shape[-1], bool) if present is None else present
    check_shape("present", seen, channels=y.shape[-1])
    steps = y.shape[-2] if length is None else length
    if is_concrete(steps) and not 2 <= np.asarray(steps) <= y.shape[-2]:
        raise ValueError(f"length must be from 2 to y's {y.shape[-2]} steps, got {length}.")
    arrays = jnp.asarray(seen, bool), jnp.asarray(steps, jnp.int32), jnp.asarray(tolerance, y.dtype)
    return _infer(model, y, *arrays, int(max_iterations))


@compiled
def _infer(
    model: DFA, y: Array, present: Array, length: Array, tolerance: Array, max_iterations: int
) -> Fit[DFA]:
    ones = jnp.ones(model.factors.shape[-1], y.dtype)
    start = Factors.around(jnp.zeros((*y.shape[:-1], len(ones)), y.dtype), ones, length)
    model = dataclasses.replace(model, _length=length)
    data = data_for(model, y, present)
    if model._affine is not None:
        # From rest, a rhythm that sustains itself could settle at any phase.
        start = _optimizer.settled(model._affine, start, data, jnp.ones((), y.dtype))
    found = _settle(model, start, data, tolerance, max_iterations)
    if (drive := model._factors.drive) is None:
        return found
    settled = found.params._factors
    start = _optimizer.first_driven(model._networks, settled, data, drive, learn=False)
    return _settle(model, start, data, tolerance, max_iterations)


def _settle(
    model: DFA, start: Factors, data: Data, tolerance: Array, iterations: int, learn: bool = False
) -> Fit[DFA]:
    entries = len(data.y) * data.y.shape[2] * jnp.asarray(data.length, data.y.dtype)
    found = ascend(
        lambda factors: objective(model._networks, lax.stop_gradient(factors), data),
        start,
        _optimizer.factors_only(model._networks, data, learn),
        max_iterations=iterations,
        tolerance=tolerance * entries,
        patience=6 if start.drive is None else 3,
        differentiable=False,
    )
    model = dataclasses.replace(model, _factors=found.params)
    return restate(found, model, change_of_units(model, data))


def bound(model: DFA, y: Sequences) -> Float[Array, ""]:
    """The lower bound on the log evidence log p(y), which is minus the ensemble-learning cost:

        E_q[log p(y, s | θ)] + H[q(s)] - KL(q(θ) ‖ p(θ)).

    Expectations through tanh units are by quadrature.

    Args:
        model: from `initialize`, `fit` or `infer`.
        y: the data whose factors it holds. For other data, call `infer` first.

    Returns:
        The bound, in nats.

    Raises:
        ValueError: if y holds NaN, or its shape is not that of the model's data.
    """
    return _bound(model, _own_data(model, y))


@compiled
def _bound(model: DFA, y: Array) -> Array:
    data = data_for(model, y)
    return objective(model._networks, model._factors, data) + change_of_units(model, data)


def _any_data(model: DFA, y: Sequences) -> Array:
    check_model(model)
    return as_data(y, len(model._scale)).astype(model._scale.dtype)


def _own_data(model: DFA, y: Sequences) -> Array:
    y = _any_data(model, y)
    if y.shape[:-1] != model.factors.shape[:-1]:
        raise ValueError(
            f"y has shape {y.shape}, but the model holds factors of shape {model.factors.shape}. "
            "For other data, call infer first."
        )
    return y


def _steady_data(model: DFA, y: Sequences) -> Array:
    y = _own_data(model, y)
    if model._factors.drive is not None:
        raise ValueError("This model switches already. Give the one that fit_switching was given.")
    return y
