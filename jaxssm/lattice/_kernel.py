"""The sweep as a NumPyro kernel."""

import inspect
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from jaxssm.lattice._gibbs import sweep
from jaxssm.lattice._inference import fill_missing
from jaxssm.lattice._numpyro import as_sites, from_sites, fusion_model
from jaxssm.lattice._start import random_starts


class _State(NamedTuple):
    z: dict[str, Array]
    rng_key: PRNGKeyArray


class BlockedGibbs(MCMCKernel):
    """Samples every site of `fusion_model`. Run it with that model's arguments, labels included.

    A sweep draws whole paths of states and labels, and then the parameters. Without `init_params`
    it starts at random.
    """

    sample_field = "z"

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> _State:
        """NumPyro's `MCMC` calls this to begin a chain, with the arguments of `MCMCKernel.init`.

        Returns:
            The chain's first state.
        """
        key, start_key = jax.random.split(rng_key)
        if init_params is None:
            given = _arguments(model_args, model_kwargs)
            start = jax.tree.map(lambda x: x[0], random_starts(start_key, *given, count=1))
            init_params = as_sites(start, start.variances[0], given[2])
        return _State(init_params, key)

    def sample(self, state: _State, model_args: Any, model_kwargs: Any) -> _State:
        """NumPyro's `MCMC` calls this for each sweep, with the arguments of `MCMCKernel.sample`.

        Returns:
            The chain's next state.
        """
        features, labels, prior, *_ = _arguments(model_args, model_kwargs)
        key, sweep_key = jax.random.split(state.rng_key)
        drawn = sweep(sweep_key, from_sites(state.z, prior), features, labels, prior)
        return _State(as_sites(*drawn, prior), key)


def _arguments(args: Any, kwargs: Any) -> tuple[Any, Any, Any, int, int]:
    bound = inspect.signature(fusion_model).bind(*args, **kwargs)
    bound.apply_defaults()
    features, labels, prior, states, classes = bound.args
    return fill_missing(features), labels, prior, states, classes
