"""The model, what inference returns, and the checks of both."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxssm.numerics import cast, charts, check_count, is_concrete

_SHAPES = {
    "mixing": ("channels", "sources"),
    "dynamics": ("sources", "order"),
    "levels": ("sources", "levels"),
    "transition": ("sources", "levels", "levels"),
    "unmixing": ("channels", "channels"),
    "background": ("channels", "lags"),
    "background_var": ("channels",),
    "trust": ("sources",),
}


class SwitchingModel(eqx.Module):
    """Independent autoregressive sources, each driven at a level that a Markov chain chooses.

        x_k[t] = Σ_j dynamics[k, j]·x_k[t − 1 − j] + N(0, levels[k, s_k[t // frame]])
        b_c[t] = Σ_j background[c, j]·b_c[t − 1 − j] + N(0, background_var[c])
        y[t]   = mixing·x[t] + unmixing⁻¹·b[t]

    Each source is at rest before the first step, and its chain s_k at level 0. A source whose
    levels are all equal is stationary. One whose pattern is all zero is skipped, at no cost.

    Attributes:
        mixing: each source's pattern.
        dynamics: each source's autoregression. Its order must not exceed the background's.
        levels: the variances that a source's drive can take, the quietest first.
        transition: `[k, i, j]` is the probability that chain k moves from level i to level j.
        unmixing: from the channels to the independent directions of the background.
        background: the autoregression of each direction.
        background_var: the variance that drives each direction.
        trust: the weight of the data in the first guess of each chain. Under 1, it takes more to
            turn a source on, which suits a background with heavier tails than a Gaussian's.
        frame: the steps for which a chain holds its level.
    """

    mixing: Float[Array, "channels sources"]
    dynamics: Float[Array, "sources order"]
    levels: Float[Array, "sources levels"]
    transition: Float[Array, "sources levels levels"]
    unmixing: Float[Array, "channels channels"]
    background: Float[Array, "channels lags"]
    background_var: Float[Array, " channels"]
    trust: Float[Array, " sources"]
    frame: int = eqx.field(static=True, default=1)

    def _charts(self) -> charts.Charts:
        return {
            # A source that is skipped stays so.
            "mixing": charts.shifted(jnp.sqrt(jnp.mean(self.mixing**2, axis=0, keepdims=True))),
            "dynamics": charts.shifted(1.0),
            "levels": charts.positive,
            "transition": charts.probabilities,
            "unmixing": charts.real,
            "background": charts.shifted(1.0),
            "background_var": charts.positive,
            "trust": charts.positive,
        }


class Posterior(eqx.Module):
    """The sources and their chains. Each array but the last two has pieces first, if y has.

    Attributes:
        means: of the sources.
        variances: of the sources.
        probabilities: of each chain's level in each frame.
        evidence: the nats that `bound` would lose without each source, all else unchanged.
        bound: a lower bound on the log evidence, log p(y).
    """

    means: Float[Array, "*pieces steps sources"]
    variances: Float[Array, "*pieces steps sources"]
    probabilities: Float[Array, "*pieces frames sources levels"]
    evidence: Float[Array, " sources"]
    bound: Float[Array, ""]


def checked(
    model: SwitchingModel, y: ArrayLike, mask: ArrayLike | None
) -> tuple[SwitchingModel, Float[Array, "pieces steps channels"], Bool[Array, "pieces steps"]]:
    """The model in the data's dtype, and the data and their mask as pieces."""
    sizes = _sizes(model)
    y, mask = as_pieces(y, mask, sizes["lags"] + 1)
    if y.shape[-1] != sizes["channels"]:
        raise ValueError(f"y has {y.shape[-1]} channels, but the model has {sizes['channels']}.")
    return cast(jax.tree.map(jnp.asarray, model), y.dtype), y, mask


def as_pieces(y: ArrayLike, mask: ArrayLike | None, fewest: int) -> tuple[Array, Array]:
    shape = np.shape(y)
    if len(shape) not in (2, 3) or shape[-2] < fewest or 0 in shape:
        raise ValueError(
            "y must have shape (steps, channels) or (pieces, steps, channels), with "
            f"{fewest} steps or more, got {shape}."
        )
    y, mask = jnp.asarray(y), jnp.asarray(np.ones(shape[:-1], bool) if mask is None else mask)
    if mask.shape != shape[:-1] or mask.dtype != bool:
        raise ValueError(
            f"mask must be boolean with shape {shape[:-1]}, True where a step is observed; "
            f"got {mask.dtype} with shape {mask.shape}."
        )
    if is_concrete((y, mask)) and not np.isfinite(np.asarray(y)).all(axis=-1)[mask].all():
        raise ValueError("y holds NaN or infinity. Pass mask= with False at those steps.")
    y = y if y.dtype in (jnp.float32, jnp.float64) else y.astype(float)
    return (y, mask) if y.ndim == 3 else (y[None], mask[None])


def _sizes(model: SwitchingModel) -> dict[str, int]:
    check_count("frame", model.frame, 1)
    sizes: dict[str, int] = {}
    for name, axes in _SHAPES.items():
        shape = np.shape(getattr(model, name))
        if len(shape) != len(axes) or shape != tuple(map(sizes.setdefault, axes, shape)):
            known = ", ".join(f"{sizes[x]} {x}" for x in dict.fromkeys(axes) if x in sizes)
            raise ValueError(f"{name} must have shape ({', '.join(axes)}), got {shape}: {known}.")
    if not 1 <= sizes["order"] <= sizes["lags"]:
        raise ValueError(
            f"dynamics has order {sizes['order']}, and needs one from 1 to the background's, "
            f"{sizes['lags']}. Pad the shorter with zeros."
        )
    for name in ("levels", "background_var"):
        if is_concrete(value := getattr(model, name)) and not np.all(np.asarray(value) > 0):
            raise ValueError(f"{name} must be positive. For 'off', use a small variance.")
    return sizes
