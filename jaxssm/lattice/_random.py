"""A sweep's random numbers, drawn at once: each call to `jax.random` takes a second to compile."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

GAMMA_TRIALS = 12  # Each is accepted over 95% of the time, so all fail once in 10¹⁵.

Shapes = dict[str, tuple[int, ...]]


def draw_noise(
    key: PRNGKeyArray, uniform: Shapes, normal: Shapes, dtype: DTypeLike
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Independent uniforms on (0, 1) and standard normals, in arrays of the given shapes."""
    sizes = [sum(map(math.prod, shapes.values())) for shapes in (uniform, normal)]
    flat = jax.random.uniform(key, (sum(sizes),), dtype, minval=jnp.finfo(dtype).eps / 2)
    # The barriers stop XLA from compiling a copy of the generator into each consumer.
    flat = lax.optimization_barrier(flat)
    gaussian = lax.optimization_barrier(math.sqrt(2) * lax.erf_inv(2 * flat[sizes[0] :] - 1))
    return _divide(flat[: sizes[0]], uniform), _divide(gaussian, normal)


def _divide(flat: Array, shapes: Shapes) -> dict[str, Array]:
    parts = jnp.split(flat, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
    return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def log_gamma(
    shape: Float[Array, " n"], normal: Float[Array, "trials n"], uniform: Float[Array, "trials+1 n"]
) -> Float[Array, " n"]:
    """The logarithms of Gamma(shape, 1) draws, by Marsaglia and Tsang's rejection method."""
    # Gamma(a) is Gamma(a + 1) · U^(1/a), which also serves a < 1.
    scale = shape[None] + 2 / 3
    step = normal * lax.rsqrt(9 * scale)
    log_cube = 3 * jnp.log1p(jnp.maximum(step, -1))
    accepted = jnp.log(uniform[1:]) < normal**2 / 2 + scale * (log_cube - jnp.expm1(log_cube))
    first = jnp.take_along_axis(log_cube, jnp.argmax(accepted, axis=0)[None], axis=0)
    return (jnp.log(scale) + first)[0] + jnp.log(uniform[0]) / shape
