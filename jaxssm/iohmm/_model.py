"""The networks."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxssm.numerics import as_counts, check_shape, full_precision


class Network(eqx.Module):
    """A table of logits from one layer of tanh units."""

    hidden: eqx.nn.Linear
    output: eqx.nn.Linear
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(
        self, features: int, hidden: int, shape: tuple[int, int], key: PRNGKeyArray, dtype: Any
    ) -> None:
        first, second, third = jax.random.split(key, 3)
        layers = (
            eqx.nn.Linear(features, hidden, dtype=dtype, key=first),
            eqx.nn.Linear(hidden, shape[0] * shape[1], dtype=dtype, key=second),
        )
        # Training often stops early, and what is left of the random start is then only noise.
        self.hidden, output = jax.tree.map(lambda weights: weights / 10, layers)
        # Rows that start alike would get alike gradients, and the states would never part.
        table = jax.random.normal(third, shape, output.weight.dtype)
        bias = (table - table.mean(axis=0, keepdims=True)).ravel()
        self.output = eqx.tree_at(lambda layer: layer.bias, output, bias)
        self.shape = shape

    @full_precision
    def __call__(self, x: Float[Array, " features"]) -> Float[Array, "rows columns"]:
        return self.output(jnp.tanh(self.hidden(x))).reshape(self.shape)


class IOHMM(eqx.Module):
    """p(s, y | x) = Π_t p(s_t | s_t−1, x_t) · p(y_t | s_t, x_t), each factor from a network.

    With one state nothing is carried over time, and it is an MLP whose outputs are multiplied.
    The networks expect inputs of about zero mean and unit variance.

    Args:
        features: the size of each input.
        classes: how many there are.
        states: how many hidden states there are.
        hidden: the tanh units in each network.
        key: draws the first weights.
        dtype: of the weights; by default, JAX's floating type.

    Attributes:
        transition: a row of logits for each previous state, then one for the first step.
        emission: a row of class logits for each state.

    Raises:
        ValueError: if a size is under 1.

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, chapter 3.
    """

    transition: Network | None
    emission: Network

    def __init__(
        self,
        features: int,
        classes: int,
        states: int = 3,
        hidden: int = 16,
        *,
        key: PRNGKeyArray,
        dtype: Any = None,
    ) -> None:
        as_counts(1, features=features, classes=classes, states=states, hidden=hidden)
        first, second = jax.random.split(key)
        rows = states + 1, states
        self.transition = Network(features, hidden, rows, first, dtype) if states > 1 else None
        self.emission = Network(features, hidden, (states, classes), second, dtype)

    def factors(
        self, x: Float[Array, "steps features"]
    ) -> tuple[
        Float[Array, " states"],
        Float[Array, "steps-1 states states"],
        Float[Array, "steps states classes"],
    ]:
        """The chain that one input sequence sets up, for `jaxssm.hmm`.

        Args:
            x: the sequence.

        Returns:
            The initial probabilities, those of each move, and log p(class given state) at each
                step.

        Raises:
            ValueError: unless x is (steps, features), with the model's features.
        """
        features = self.emission.hidden.weight.shape[1]
        check_shape("x", x, "Use jax.vmap for many sequences.", steps=None, features=features)
        if self.transition is None:
            moves = jnp.ones((len(x), 2, 1), x.dtype)
        else:
            moves = jax.nn.softmax(jax.vmap(self.transition)(x))
        return moves[0, -1], moves[1:, :-1], jax.nn.log_softmax(jax.vmap(self.emission)(x))


def squared_weights(model: IOHMM) -> Float[Array, ""]:
    networks = [network for network in (model.emission, model.transition) if network is not None]
    squares = [jnp.sum(n.hidden.weight**2) + jnp.sum(n.output.weight**2) for n in networks]
    return jnp.sum(jnp.stack(squares))
