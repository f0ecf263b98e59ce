"""Maximum likelihood by EM.

Each of the model's equations is a regression, out = W·in + noise. By Fisher's identity, the
likelihood's gradient by W and by the noise's covariance holds the expected products of the
residuals. So one M-step serves every mask, singular noise, and any choice of frozen weights.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxssm import numerics
from jaxssm.lgssm import _learning
from jaxssm.lgssm._methods import Method
from jaxssm.lgssm._model import AXES, LGSSM, Statistics
from jaxssm.lgssm._plans import Plan

# By name: each weight's change, whitened by its noise's factor, and each noise's coordinates.
Point = dict[str, Array]


def fit_em(
    model: LGSSM,
    y: _learning.Sequences,
    mask: _learning.Masks = None,
    method: Method = "auto",
    *,
    inputs: _learning.Controls = None,
    length: _learning.Lengths = None,
    frozen: str | Iterable[str] = (),
    max_iterations: int = 500,
    tolerance: float = 1e-7,
    accelerate: bool = True,
) -> numerics.Fit[LGSSM]:
    """Raise the log-likelihood by EM.

    Time-varying parameters are kept. So is `initial_cov`, unless there are more sequences than
    states: it would shrink for ever. A direction without noise stays so, and keeps its weights.
    The other arguments are those of `log_likelihood`.

    Args:
        model: the start.
        y: one sequence, or several that share the model. Then `mask`, `inputs` and `length` lead
            with the same axis.
        frozen: the names of parameters to keep.
        max_iterations: the most E-steps.
        tolerance: stop when an iteration gains less than this many nats for each observed entry.
        accelerate: False gives plain EM.

    Returns:
        The fit, whose `params` are the model and whose `objective` is its log-likelihood.

    Raises:
        ValueError: as `log_likelihood` does; if `frozen` names an unknown parameter; or if a weight
            is to be learnt while its noise varies over time.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxssm import lgssm
        >>> one = jnp.eye(1)
        >>> truth = lgssm.LGSSM(jnp.zeros(1), one, 0.9 * one, one, one, one)
        >>> _, y = lgssm.simulate(jax.random.key(0), truth, 2000)
        >>> found = lgssm.fit_em(truth.replace(transition=0.5 * one), y)
        >>> round(found.params.transition.item(), 1)
        0.9

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, section 6.3.
    """
    model, batch, free, chosen = _learning.prepare(
        model, _learning.as_batch(y, mask, inputs, length), frozen, method
    )
    for side, names in _learning.WEIGHTS.items():
        if f"{side}_cov" in model.time_varying and (moving := sorted({*names} & {*free})):
            raise ValueError(
                f"EM has no update for {moving} while {side}_cov varies over time. "
                "Add them to frozen=, or use fit_gradient."
            )
    return _fit(model, batch, free, chosen, max_iterations, jnp.asarray(tolerance), accelerate)


@numerics.compiled
def _fit(
    start: LGSSM,
    batch: _learning.Batch,
    free: tuple[str, ...],
    plan: Plan,
    max_iterations: int,
    tolerance: Array,
    accelerate: bool,
) -> numerics.Fit[LGSSM]:
    learnt = [side for side in _learning.WEIGHTS if any(side in name for name in free)]
    noises = {side: _learning.Noise.of(start, side, batch) for side in learnt}

    def unpack(point: Point) -> Point:
        covs = {f"{side}_cov": noise for side, noise in noises.items()}
        return {name: covs[name].inner(x) if name in covs else x for name, x in point.items()}

    def build(values: Point) -> LGSSM:
        def one(name: str, value: Array) -> Array:
            noise = noises[name.split("_")[0]]
            if name.endswith("_cov"):
                return noise.cov(value)
            return getattr(start, name) + noise.factor @ value

        return start.replace(**{name: one(name, value) for name, value in values.items()})

    def step(point: Point) -> tuple[Array, Point, numerics.Slope]:
        values, pull_back = jax.vjp(unpack, point)
        model, to_values = jax.vjp(build, values)
        found, slopes = batch.each("statistics_and_gradient", plan, model)
        (gradient,) = to_values(jax.tree.map(lambda each: jnp.sum(each, axis=0), slopes))
        value = jnp.sum(found.log_likelihood)
        updated: Point = {}
        for side, noise in noises.items():
            names = [name for name in _learning.WEIGHTS[side] if name in free]
            moments = _moments(batch, found, side, names)
            updated |= _maximize(side, names, noise, values, gradient, *moments)
        return value, updated, numerics.Slope(pull_back(gradient)[0], optax.tree.zeros_like(point))

    count = jnp.sum(batch.observed, dtype=batch.y.dtype)
    found = numerics.iterate(
        step,
        {name: jnp.zeros_like(getattr(start, name)) for name in free},
        max_iterations=max_iterations,
        tolerance=tolerance.astype(count.dtype) * count,
        terms=count,
        accelerate=accelerate,
        gradient=True,
    )
    return numerics.restate(found, build(unpack(found.params)))


def _moments(
    batch: _learning.Batch, found: Statistics, side: str, names: list[str]
) -> tuple[Array, Array]:
    """The number of a side's equations, and Σ E[in·inᵀ] of the inputs to its free weights."""
    means, inputs, inside, second = found.means, batch.inputs, batch.inside, found.second_moment
    if side == "initial":
        inside = inside[:, :1]
    elif side == "transition":
        means, inside, second = means[:, :-1], inside[:, 1:], second - found.final_moment
        inputs = None if inputs is None else inputs[:, 1:]
    ones = inside[..., None].astype(means.dtype)
    columns = {("states",): means, ("inputs",): inputs, (): ones}
    rows = jnp.concatenate([ones[..., :0], *(columns[AXES[name][1:]] for name in names)], axis=-1)  # type: ignore[list-item]
    moment = jnp.einsum("nti,ntj->ij", rows * ones, rows)
    if side in names:
        moment = moment.at[: means.shape[-1], : means.shape[-1]].set(jnp.sum(second, axis=0))
    return jnp.sum(ones), moment


def _maximize(
    side: str,
    names: list[str],
    noise: _learning.Noise,
    values: Point,
    gradient: Point,
    count: Array,
    moment: Array,
) -> Point:
    size, cov_name = len(noise.factor), f"{side}_cov"
    inner = values.get(cov_name, jnp.eye(size, dtype=moment.dtype))
    updated, explained = {}, jnp.zeros_like(inner)
    if names:
        blocks = [gradient[name].reshape(size, -1) for name in names]
        cross = inner @ jnp.concatenate(blocks, axis=1)
        change = numerics.psd_solve(moment, cross.T).T
        explained = change @ cross.T
        edges = np.cumsum([block.shape[1] for block in blocks])[:-1]
        for name, part in zip(names, jnp.split(change, edges, axis=1), strict=True):
            updated[name] = values[name] + part.reshape(values[name].shape)
    if cov_name in values:
        change = (2 * inner @ numerics.symmetrize(gradient[cov_name]) @ inner - explained) / count
        # Stopping a hair short keeps a steep fall from rounding to zero or below.
        best = inner + (1 - 1000 * jnp.finfo(inner.dtype).eps) * change
        updated[cov_name] = numerics.to_log_cholesky(numerics.floor_eigenvalues(best, noise.floor))
    return updated
