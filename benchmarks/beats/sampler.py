"""The sampler against direct simulation of its prior, and the fast likelihood against the dense.

python -m benchmarks beats.sampler
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxssm import bcg

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    key, prior = jax.random.key(1), bcg.Renewal(0.8, 8.0)
    times = stats.invgauss(0.1, scale=8).rvs((100_000, 60), random_state=1).cumsum(axis=1) - 20
    start = np.pad(np.arange(1.0, 10), (0, 15), constant_values=np.inf)
    drawn = bcg.sample_beats(key, start, prior, 10.0, draws=20_000).times
    for name, counts in {
        "direct": np.sum((times > 0) & (times < 10), axis=1),
        "sampler": np.isfinite(drawn).sum(axis=2),
    }.items():
        print(f"{name}: {counts.mean():.3f} ± {counts.std():.3f} beats in 10 s")
    beats, background = prior.sample(key, 10.0, 24), jnp.array([[0.3, 0.1], [1.0, 0.1]])
    for clock, width in (("phase", 0.4), ("elapsed", 0.06)):
        process = bcg.WaveformProcess(1.0, width, 30.0, *background, 0.1, clock)
        y = process.sample(key, 1280, 128, beats)
        dense = process.log_likelihood(y, 128, beats)
        fast = bcg.FourierLikelihood.of(process, y, 128)(beats)
        print(f"{clock}: dense {dense:.4f}, fast {fast:.4f}")
