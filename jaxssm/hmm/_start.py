"""A first HMM, from k-means."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxssm.hmm import _regression
from jaxssm.hmm._autoregressive import AutoregressiveHMM
from jaxssm.hmm._data import Masks, Sequences, Standardized, cluster, sticky
from jaxssm.hmm._gaussian import GaussianMixtureHMM
from jaxssm.numerics import as_counts, check_count, full_precision


@jax.jit(static_argnames=("states", "components", "covariance", "order"))
@full_precision
def initialize(
    key: PRNGKeyArray,
    y: Sequences,
    states: int,
    components: int = 1,
    covariance: Literal["diagonal", "full"] = "diagonal",
    mask: Masks = None,
    *,
    order: int = 0,
) -> GaussianMixtureHMM | AutoregressiveHMM:
    """A model for `fit` to start from: k-means finds the states, and then each one's components.

    Args:
        key: the source of randomness.
        y: one sequence, or several of one length.
        states: how many hidden states there are.
        components: how many Gaussians each has.
        covariance: "diagonal" or "full".
        mask: True where observed, and False on padding.
        order: from 1 up, each state is an autoregression with this many lags, and one component.

    Returns:
        The model, in the units of y.

    Raises:
        ValueError: if `covariance` is unknown, or a count is out of range.
    """
    if covariance not in ("diagonal", "full"):
        raise ValueError(f"covariance must be 'diagonal' or 'full', got {covariance!r}.")
    states, components = as_counts(1, states=states, components=components)
    check_count("order", order, 0)
    rows, mask, center, unit = data = Standardized.of(y, mask)
    if order and components > 1:
        raise ValueError("An autoregressive state has one component. Use more states instead.")
    if order:
        return _regression.start(key, data, states, int(order), covariance == "diagonal")
    keys = jax.random.split(key, states + 1)
    observed = mask.ravel().astype(rows.dtype)
    means, members = cluster(keys[0], rows, observed, states)
    spread = observed @ (rows - members @ means) ** 2 / observed.sum() + 0.01
    if components == 1:
        means = means[:, None]
    else:
        split = jax.vmap(lambda key, share: cluster(key, rows, share, components)[0])
        means = split(keys[1:], members.T)
    variances = spread * unit**2
    cov = variances if covariance == "diagonal" else jnp.diag(variances)
    return GaussianMixtureHMM(
        *sticky(states, rows.dtype),
        weights=jnp.full((states, components), 1 / components, rows.dtype),
        means=means * unit[None, None] + center[None, None],
        covs=jnp.broadcast_to(cov, (states, components, *cov.shape)),
    )
