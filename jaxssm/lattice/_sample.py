"""Sampling the fusion model under NumPyro."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMC

from jaxssm import hmm
from jaxssm.lattice._checks import check_features, check_labels, check_sizes
from jaxssm.lattice._gibbs import unpadded
from jaxssm.lattice._inference import emissions, fill_missing, paired_chain
from jaxssm.lattice._kernel import BlockedGibbs
from jaxssm.lattice._model import Features, FusionModel
from jaxssm.lattice._numpyro import as_sites, from_sites
from jaxssm.lattice._posterior import Posterior
from jaxssm.lattice._prior import Prior
from jaxssm.lattice._start import best_start
from jaxssm.numerics import check_count, compiled, in_turn

_SEARCH_SHARE = 0.5  # of the warmup


def sample_posterior(
    key: PRNGKeyArray,
    features: Features,
    labels: Int[ArrayLike, "*sequences steps"],
    *,
    classes: int = 2,
    states: int = 6,
    prior: Prior | None = None,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 100,
    thinning: int = 5,
) -> Posterior:
    """Sample the fusion model by blocked Gibbs sweeps. Call `.check()` on the result.

    Args:
        key: the source of randomness.
        features: one sequence, or several on a leading axis. Pad a short one at its end with steps
            that are neither observed nor labelled.
        labels: each step's class, or −1 where it is unknown.
        classes: how many there are.
        states: how many hidden states there are; at least one for each class.
        prior: by default `Prior.from_features(features)`.
        chains: how many chains run. All go on from the best of many short runs.
        warmup: the sweeps that each chain discards, of which half go to those short runs.
        draws: the draws that each chain keeps.
        thinning: the sweeps from one draw to the next.

    Returns:
        The draws, with the summaries on which to judge convergence.

    Raises:
        ValueError: if the shapes disagree, an observed feature is NaN, or a label or a count is out
            of range.

    References:
        Sykacek, Rezek and Roberts (2005), "Bayes consistent classification of EEG data by
        approximate marginalisation".
    """
    sizes = _Sizes(classes, states, chains, warmup, draws, thinning)
    for name, least in zip(sizes._fields, (2, classes, 1, 0, 4, 1), strict=True):
        check_count(name, getattr(sizes, name), least)
    check_features(features, leading=(1, 2))
    labels = check_labels(labels, features, classes)
    prior = Prior.from_features(features) if prior is None else prior
    check_sizes(features, prior.center.shape)
    sizes = _Sizes(*map(operator.index, sizes))  # NumPy integers would be traced.
    return _sample(key, features, labels, prior, sizes)


class _Sizes(NamedTuple):
    classes: int
    states: int
    chains: int
    warmup: int
    draws: int
    thinning: int


@compiled
def _sample(
    key: PRNGKeyArray, features: Features, labels: Array, prior: Prior, sizes: _Sizes
) -> Posterior:
    if labels.ndim == 1:
        features, labels = jax.tree.map(lambda x: x[None], (features, labels))
    features = fill_missing(features)
    prior = jax.tree.map(lambda x: jnp.asarray(x, features.means.dtype), prior)
    search_key, key = jax.random.split(key)
    searched = int(_SEARCH_SHARE * sizes.warmup)
    given = features, labels, prior, sizes.states, sizes.classes
    start = best_start(search_key, *given, sweeps=searched * sizes.chains)
    mcmc = MCMC(
        BlockedGibbs(),
        num_warmup=sizes.warmup - searched,
        num_samples=sizes.draws * sizes.thinning,
        thinning=sizes.thinning,
        num_chains=sizes.chains,
        chain_method=in_turn,
        progress_bar=False,
    )
    starts = as_sites(start, start.variances[0], prior)
    if sizes.chains > 1:
        starts = jax.tree.map(lambda x: jnp.stack([x] * sizes.chains), starts)
    mcmc.run(key, *given, init_params=starts)
    draws = from_sites(mcmc.get_samples(group_by_chain=True), prior)
    summarize = functools.partial(_summarize, features=features, labels=labels)
    return Posterior(draws, lax.map(functools.partial(lax.map, summarize), draws))


def _summarize(model: FusionModel, features: Features, labels: Array) -> dict[str, Array]:
    def one(features: Features, labels: Array) -> tuple[Array, Array, Array]:
        log_emissions, _ = emissions(model, features)
        smoothed = hmm.smooth(*paired_chain(model, log_emissions, labels))
        unlabelled = hmm.log_likelihood(model.initial, model.transition, log_emissions)
        return smoothed.probabilities, smoothed.log_likelihood, unlabelled

    pairs, joint, unlabelled = jax.vmap(one)(features, labels)
    real = unpadded(features.observed, labels)[..., None]
    visits = jnp.sum(jnp.where(real, pairs, 0), axis=(0, 1)).reshape(model.label_initial.shape)
    sizes = visits.sum(axis=0)
    shares = visits / jnp.where(sizes > 0, sizes, 1)[None]
    return {
        "joint_log_likelihood": joint.sum(),
        "label_log_likelihood": jnp.where(jnp.any(labels >= 0), jnp.sum(joint - unlabelled), 0),
        "class_share": sizes / jnp.maximum(sizes.sum(), 1),
        "class_means": jnp.einsum("dk,djf->kjf", shares, model.means),
    }
