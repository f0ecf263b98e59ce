"""What NumPyro and ArviZ expect of a kernel, beyond its start and its step."""

import abc
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key


class Kernel(MCMCKernel):
    """Its state holds the sites as `z`, and an `rng_key`. Vectorized chains give it many keys."""

    sample_field = "z"
    _model: Callable[..., Any]

    @property
    def model(self) -> Callable[..., Any]:
        """The NumPyro model that is sampled."""
        return self._model

    @abc.abstractmethod
    def _start(self, key: Array, given: Any, args: Any, kwargs: Any) -> Any: ...

    @abc.abstractmethod
    def _step(self, state: Any, args: Any, kwargs: Any) -> Any: ...

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        """NumPyro's `MCMC` calls this to begin a chain, with the arguments of `MCMCKernel.init`.

        Returns:
            The chain's first state.
        """

        def one(key: Array, given: Any) -> Any:
            return self._start(key, given, model_args, model_kwargs)

        return (one if is_prng_key(rng_key) else jax.vmap(one))(rng_key, init_params)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """NumPyro's `MCMC` calls this for each step, with the arguments of `MCMCKernel.sample`.

        Returns:
            The chain's next state.
        """

        def one(state: Any) -> Any:
            return self._step(state, model_args, model_kwargs)

        return (one if is_prng_key(state.rng_key) else jax.vmap(one))(state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[dict], dict]:
        """NumPyro's `MCMC` calls this, with the arguments of `MCMCKernel.postprocess_fn`.

        Returns:
            A function that adds the model's deterministic sites to a draw.
        """

        def completed(draw: dict) -> dict:
            given = handlers.substitute(handlers.seed(self.model, 0), draw)
            sites = handlers.trace(given).get_trace(*model_args, **model_kwargs).values()
            return draw | {s["name"]: s["value"] for s in sites if s["type"] == "deterministic"}

        return completed
