"""The iterated smoother beside dynamax's extended one: `python -m benchmarks engine.nonlinear`.

dynamax's smoother linearises once, so times are compared pass by pass. jaxssm's passes include its
first filter, and the last pass, which gives the covariances.
"""

from benchmarks.engine import peers  # isort: skip (it limits BLAS threads before NumPy loads)
import jax
import jax.numpy as jnp
import numpy as np
from dynamax import nonlinear_gaussian_ssm as dynamax

from jaxssm import nonlinear

STEPS, NOISE = 10_000, 0.3


def swing(h):
    """Damped pendulums: the angles, then their speeds."""
    angle, speed = jnp.split(h, 2)
    speed = 0.98 * speed - 0.2 * jnp.sin(angle)
    return jnp.concatenate([angle + 0.2 * speed, speed])


def compare(states, channels):
    rng = np.random.default_rng(0)
    mixing, drive = rng.normal(size=(channels, states)) / states**0.5, 0.004 * jnp.eye(states)

    def emission(h):
        return jnp.tanh(mixing @ h)

    def density(y, mean):
        return jax.scipy.stats.norm.logpdf(y, mean, NOISE)

    kicks = rng.normal(0, 0.004**0.5, (STEPS, states))
    truth = jax.lax.scan(lambda h, kick: (swing(h) + kick,) * 2, jnp.zeros(states), kicks)[1]
    y = jax.vmap(emission)(truth) + rng.normal(0, NOISE, (STEPS, channels))
    given = jnp.zeros(states), drive, swing, drive
    model = nonlinear.Model(*given, density, emission)
    peer = dynamax.ParamsNLGSSM(*given, emission, NOISE**2 * jnp.eye(channels))
    ours, fast, compiling = peers.jitted(nonlinear.smooth, model, y)
    theirs, slow, _ = peers.jitted(lambda y: dynamax.extended_kalman_smoother(peer, y), y)
    passes = int(ours.iterations) + 2
    errors = [float(jnp.std(means - truth)) for means in (ours.means, theirs.smoothed_means)]
    print(
        f"{states} states, {channels} channels: jaxssm {1e3 * fast:.0f} ms for {passes} passes "
        f"(+{compiling:.1f} s compiling), dynamax {1e3 * slow:.0f} ms for one: "
        f"{slow * passes / fast:.1f}× a pass. RMS errors {errors[0]:.3f} and {errors[1]:.3f}"
    )


if __name__ == "__main__":
    for shape in ((2, 1), (4, 32)):
        compare(*shape)
