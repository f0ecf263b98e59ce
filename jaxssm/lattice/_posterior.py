"""The posterior of the fusion model, sampled under NumPyro."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer.mcmc import MCMC

from jaxssm import hmm
from jaxssm.lattice._checks import check_features, check_labels, check_sizes
from jaxssm.lattice._gibbs import unpadded
from jaxssm.lattice._kernel import BlockedGibbs
from jaxssm.lattice._model import Features, FusionModel, emissions, fill_missing, paired_chain
from jaxssm.lattice._prior import Prior
from jaxssm.numerics import full_precision

MAX_R_HAT = 1.1
MIN_ESS_PER_CHAIN = 10


class Posterior(eqx.Module):
    """Draws of a `FusionModel`, with leading axes (chains, draws).

    The states of two draws need not match, so convergence is judged on `summaries`, which no
    renumbering of the states changes:

    - `joint_log_likelihood`: of the segments and the known labels;
    - `label_log_likelihood`: of the known labels given the segments, which the chapter watches;
    - `class_share`: the expected share of the steps in each class;
    - `class_means`: the expected mean of the states that each class visits.
    """

    draws: FusionModel
    summaries: dict[str, Float[Array, "chains draws ..."]]

    def thinned(self, size: int) -> FusionModel:
        """At most `size` draws, spaced evenly through all chains, for a cheaper `predict`."""
        total = self.draws.initial[..., 0].size
        chosen = np.linspace(0, total - 1, min(size, total)).round().astype(int)
        return jax.tree.map(lambda x: x.reshape(total, *x.shape[2:])[chosen], self.draws)

    def diagnostics(self) -> dict[str, tuple[float, float]]:
        """The largest split R-hat and the least effective sample size of each summary."""
        found = {}
        for name, summary in self.summaries.items():
            values = np.asarray(summary).reshape(*summary.shape[:2], -1)
            rounding = 100 * np.finfo(values.dtype).eps * np.abs(values).max(axis=(0, 1))
            values = values[..., ~(np.ptp(values, axis=(0, 1)) <= rounding)].astype(float)
            if values.size:  # What the labels fix does not vary, and has nothing to mix.
                ess = np.nan_to_num(effective_sample_size(values))
                ess = np.where(ess < 0, values[..., 0].size, ess)
                found[name] = float(split_gelman_rubin(values).max()), float(ess.min())
        return found

    def check(self) -> bool:
        """Whether the chains agree and have mixed. If not, a warning says which summary fails."""
        least = MIN_ESS_PER_CHAIN * len(self.draws.initial)
        poor = [
            f"{name} (R-hat {r_hat:.2f}, effective sample size {ess:.0f})"
            for name, (r_hat, ess) in self.diagnostics().items()
            if not (r_hat <= MAX_R_HAT and ess >= least)
        ]
        if poor:
            warnings.warn(
                f"The chains have not mixed on {', '.join(poor)}, so another seed may give other "
                "probabilities. Use more warmup and draws, or fewer states.",
                RuntimeWarning,
                stacklevel=2,
            )
        return not poor

    def to_arviz(self) -> Any:
        """The summaries and the draws, as the posterior group of ArviZ's data structure."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("This needs ArviZ: pip install 'jaxssm[arviz]'.") from error
        named = {name: np.asarray(x) for name, x in (self.summaries | vars(self.draws)).items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=named)
        return arviz.from_dict({"posterior": named})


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
        prior: by default `Prior.from_features(features)`, the chapter's.
        chains: how many chains run, each from a random start of its own.
        warmup: the sweeps that each chain discards.
        draws: the draws that each chain keeps.
        thinning: the sweeps from one draw to the next.
    """
    sizes = _Sizes(classes, states, chains, warmup, draws, thinning)
    for name, least in zip(sizes._fields, (2, classes, 1, 0, 4, 1), strict=True):
        if getattr(sizes, name) < least:
            raise ValueError(f"{name} must be at least {least}, got {getattr(sizes, name)}.")
    check_features(features, leading=(1, 2))
    labels = check_labels(labels, features, classes)
    prior = Prior.from_features(features) if prior is None else prior
    check_sizes(features, prior.centre.shape)
    return _sample(key, features, labels, prior, sizes)


class _Sizes(NamedTuple):
    classes: int
    states: int
    chains: int
    warmup: int
    draws: int
    thinning: int


def _in_turn(run_chain: Callable) -> Callable:
    # NumPyro's own "sequential" is a Python loop, which would compile the sweep for each chain.
    return functools.partial(lax.map, run_chain)


@functools.partial(jax.jit, static_argnames="sizes")
@full_precision
def _sample(
    key: PRNGKeyArray, features: Features, labels: Array, prior: Prior, sizes: _Sizes
) -> Posterior:
    if labels.ndim == 1:
        features, labels = jax.tree.map(lambda x: x[None], (features, labels))
    features = fill_missing(features)
    prior = jax.tree.map(lambda x: jnp.asarray(x, features.means.dtype), prior)
    mcmc = MCMC(
        BlockedGibbs(sizes.states, sizes.classes),
        num_warmup=sizes.warmup,
        num_samples=sizes.draws * sizes.thinning,
        thinning=sizes.thinning,
        num_chains=sizes.chains,
        chain_method=_in_turn,
        progress_bar=False,
    )
    mcmc.run(key, features, labels, prior)
    draws = mcmc.get_samples(group_by_chain=True)
    summarise = functools.partial(_summarise, features=features, labels=labels)
    return Posterior(draws, lax.map(functools.partial(lax.map, summarise), draws))


def _summarise(model: FusionModel, features: Features, labels: Array) -> dict[str, Array]:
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
