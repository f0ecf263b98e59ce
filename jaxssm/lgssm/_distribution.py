"""The model as a NumPyro distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from jaxssm.lgssm._checks import check_model
from jaxssm.lgssm._inference import Inputs, Mask
from jaxssm.lgssm._methods import Method, infer
from jaxssm.lgssm._model import LGSSM
from jaxssm.lgssm._sampling import simulate
from jaxssm.numerics import check_count


class Marginal(Distribution):
    """The distribution of y over `steps` steps, with the states integrated out.

        numpyro.sample("y", lgssm.Marginal(model, len(y)), obs=y)

    The other arguments are those of `log_likelihood`. The sequences of a plate share them all.

    Args:
        steps: the length of a sequence.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.real_matrix
    pytree_data_fields = ("model", "_observed", "_inputs")
    pytree_aux_fields = ("_method",)

    def __init__(
        self,
        model: LGSSM,
        steps: int,
        mask: Mask = None,
        method: Method = "auto",
        *,
        inputs: Inputs = None,
    ) -> None:
        check_count("steps", steps, 1)
        self.model = check_model(model, steps, inputs)
        self._observed, self._inputs, self._method = mask, inputs, method
        super().__init__(event_shape=(steps, self.model.emission.shape[-2]))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        """Draw sequences, with `simulate`.

        Args:
            key: the source of randomness.
            sample_shape: the leading axes of the result.

        Returns:
            The observations.
        """
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        steps = self.event_shape[0]
        draws = jax.vmap(lambda key: simulate(key, self.model, steps, inputs=self._inputs)[1])(keys)
        return draws.reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Float[ArrayLike, "*batch steps channels"]) -> Float[Array, "*batch"]:  # type: ignore[override]
        """Score sequences, with `log_likelihood`.

        Args:
            value: the observations, with any leading axes.

        Returns:
            The log-likelihood of each sequence.

        Raises:
            ValueError: if `value` does not end in the distribution's (steps, channels).
        """
        if (shape := np.shape(value))[-2:] != self.event_shape:
            raise ValueError(f"y must end in (steps, channels) = {self.event_shape}, got {shape}.")

        def one(y: ArrayLike) -> Array:
            given = self.model, y, self._observed, self._method, self._inputs
            return infer("log_likelihood", *given, sampled=True)

        return one(value) if len(shape) == 2 else jnp.vectorize(one, signature="(t,v)->()")(value)
