"""Sampling the fusion model under NumPyro."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMC

from jaxssm import hmm
from jaxssm.lattice._checks import check_features, check_labels, check_sizes
from jaxssm.lattice._gibbs import unpadded
from jaxssm.lattice._inference import emissions, fill_missing, paired_chain
from jaxssm.lattice._model import Features, FusionModel, Prior
from jaxssm.lattice._numpyro import BlockedGibbs, as_sites, from_sites
from jaxssm.lattice._posterior import Posterior
from jaxssm.lattice._start import best_start
from jaxssm.numerics import cast, check_count, compiled, in_turn, take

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
    least = {"classes": 2, "states": classes, "chains": 1, "warmup": 0, "draws": 4, "thinning": 1}
    sizes = classes, states, chains, warmup, draws, thinning
    for name, size in zip(least, sizes, strict=True):
        check_count(name, size, least[name])
    check_features(features, leading=(1, 2))
    labels = check_labels(labels, features, classes)
    prior = Prior.from_features(features) if prior is None else prior
    check_sizes(features, prior.center.shape)
    return _sample(key, features, labels, prior, *map(int, sizes))  # NumPy's would be traced.


@compiled
def _sample(
    key: PRNGKeyArray, features: Features, labels: Array, prior: Prior, *sizes: int
) -> Posterior:
    classes, states, chains, warmup, draws, thinning = sizes
    if labels.ndim == 1:
        features, labels = take((features, labels), None)
    features = fill_missing(features)
    prior = cast(prior, features.means.dtype)
    search_key, key = jax.random.split(key)
    searched = int(_SEARCH_SHARE * warmup)
    given = features, labels, prior, states, classes
    start = best_start(search_key, *given, sweeps=searched * chains)
    mcmc = MCMC(
        BlockedGibbs(),
        num_warmup=warmup - searched,
        num_samples=draws * thinning,
        thinning=thinning,
        num_chains=chains,
        chain_method=in_turn,
        progress_bar=False,
    )
    starts = as_sites(start, start.variances[0], prior)
    if chains > 1:
        starts = jax.tree.map(lambda x: jnp.stack([x] * chains), starts)
    mcmc.run(key, *given, init_params=starts)
    models = from_sites(mcmc.get_samples(group_by_chain=True), prior)
    summarize = functools.partial(_summarize, features=features, labels=labels)
    return Posterior(models, lax.map(functools.partial(lax.map, summarize), models))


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
