"""Any model as unconstrained numbers, for an optimiser of the user's own.

A model says how its arrays may move with a method `_charts`, which maps each one's attribute to a
chart, or to None for a part to look inside. With `_repaired` it can then restore what depends on
them. In any other pytree, each number that is not in a private field moves freely.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxssm.numerics._linalg import from_log_cholesky, full_precision, psd_factor, symmetrize

Model = TypeVar("Model")
Chart = Callable[[Array, Array], Array]  # from a start, and an offset of its shape without units
Charts = dict[str, Chart | None]


def shifted(scale: ArrayLike) -> Chart:
    return lambda start, offset: start + scale * offset


def real(start: Array, offset: Array) -> Array:
    """In units of each row's size, since rows may be channels with units of their own."""
    rows = jnp.mean(start**2, axis=-1, keepdims=True) if start.ndim else start**2
    fallback = jnp.where(rows.any(), rows.mean(), 1)
    return start + jnp.sqrt(jnp.where(rows > 0, rows, fallback)) * offset


def positive(start: Array, offset: Array) -> Array:
    return start * jnp.exp(offset)


def chance(start: Array, offset: Array) -> Array:
    return positive(start, offset) / (1 - start + positive(start, offset))


def probabilities(start: Array, offset: Array) -> Array:
    weights = positive(start, offset)
    return weights / weights.sum(axis=-1, keepdims=True)


def covariance(start: Array, offset: Array) -> Array:
    """A singular one keeps its null space."""

    def one(start: Array, offset: Array) -> Array:
        factor = psd_factor(start)
        return symmetrize(factor @ from_log_cholesky(offset) @ factor.T)

    return jnp.vectorize(one, signature="(n,n),(n,n)->(n,n)")(start, offset)


def trainable(
    model: Model, frozen: str | Iterable[str] = ()
) -> tuple[dict[str, Array], Callable[[dict[str, Array]], Model]]:
    """Parameters that any optimiser can train, and the way from them to a valid model.

    A step on a model's own arrays can make a covariance indefinite, or swamp an array in volts.
    These parameters start at zero and have no units, and any values of them are valid. Weight decay
    draws them towards the given model.

    Args:
        model: any of jaxssm's, or a pytree of your own, which may hold such models.
        frozen: the names of parameters to keep as they are. A name also covers the parts under it.

    Returns:
        The parameters by name, and a function from them to the model.

    Raises:
        ValueError: if `frozen` names no parameter.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxssm
        >>> from jaxssm import lgssm
        >>> one = jnp.eye(1)
        >>> model = lgssm.LGSSM(jnp.zeros(1), one, one, one, one, 1e-12 * one)
        >>> params, build = jaxssm.trainable(model, frozen=["initial_mean", "initial_cov"])
        >>> sorted(params)
        ['emission', 'emission_cov', 'transition', 'transition_cov']
        >>> bool(build(params | {"emission_cov": -one}).emission_cov > 0)
        True
    """
    zeros: dict[str, Array] = {}

    def note(name: str, _: Chart, start: Array) -> Array:
        zeros[name] = jnp.zeros_like(start)
        return start

    _moved(model, note, "")
    frozen = [frozen] if isinstance(frozen, str) else list(frozen)
    for name in frozen:
        if not any(f"{each}.".startswith(f"{name}.") for each in zeros):
            raise ValueError(f"frozen names {name!r}; the model's parameters are {list(zeros)}.")
    kept = tuple(f"{name}." for name in frozen)
    params = {name: zero for name, zero in zeros.items() if not f"{name}.".startswith(kept)}
    names = set(params)

    @full_precision
    def build(params: dict[str, Array]) -> Model:
        def move(name: str, chart: Chart, start: Array) -> Array:
            return chart(jnp.asarray(start), params[name]) if name in names else start

        return _moved(model, move, "")

    return params, build


def _declares(node: Any) -> bool:
    return hasattr(node, "_charts")


def _moved(node: Any, move: Callable[[str, Chart, Array], Array], name: str) -> Any:
    def under(*keys: str) -> str:
        return ".".join(key.lstrip("_") for key in (name, *keys) if key)

    def free(path: tuple, leaf: Any) -> Any:
        keys = [jax.tree_util.keystr((key,), simple=True) for key in path]
        if any(key.startswith("_") for key in keys):
            return leaf
        if _declares(leaf):
            return _moved(leaf, move, under(*keys))
        number = eqx.is_inexact_array(leaf) or isinstance(leaf, float)
        return move(under(*keys), real, leaf) if number else leaf

    if not _declares(node):
        return jax.tree.map_with_path(free, node, is_leaf=_declares)
    for key, chart in node._charts().items():
        get, own = operator.attrgetter(key), under(*key.split("."))
        if (start := get(node)) is not None:
            new = _moved(start, move, own) if chart is None else move(own, chart, start)
            node = eqx.tree_at(get, node, new)
    return node._repaired() if hasattr(node, "_repaired") else node
