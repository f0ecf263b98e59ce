"""Time EM beside hmmlearn's, on the same model, start and data.

    OPENBLAS_NUM_THREADS=1 python -m benchmarks engine.hmm

Both run the same number of plain EM iterations in float64, and hmmlearn gets the faster of its two
implementations. Times are the best of several runs, after compilation.
"""

import logging
import time
import timeit

import jax
import numpy as np
from hmmlearn.hmm import GMMHMM, GaussianHMM

from jaxssm import hmm

ITERATIONS = 10

# sequences, steps, features, states, components, covariance
CASES = {
    "spectra, as in the thesis": (100, 8, 96, 4, 3, "diagonal"),
    "epochs": (50, 200, 8, 4, 1, "full"),
    "one long sequence, mixtures": (1, 20_000, 8, 4, 3, "diagonal"),
    "one long sequence": (1, 20_000, 8, 4, 1, "diagonal"),
}


def simulate(sequences, steps, features, states, components):
    rng = np.random.default_rng(0)
    path = np.cumsum(rng.random((sequences, steps)) < 0.1, axis=1)
    path = (path + rng.integers(states, size=(sequences, 1))) % states
    means = rng.normal(size=(states, 1, features)) + rng.normal(size=(states, components, features))
    chosen = means[path, rng.integers(components, size=path.shape)]
    return chosen / features**0.5 + rng.normal(size=chosen.shape)


def as_hmmlearn(model, covariance, implementation):
    model = jax.tree.map(np.array, model)
    states, components = model.weights.shape
    options = {
        "covariance_type": covariance[:4],
        "implementation": implementation,
        "init_params": "",
    }
    options |= {"n_iter": ITERATIONS, "tol": -np.inf}
    if components == 1:
        peer = GaussianHMM(states, covars_prior=0, **options)
        peer.means_, peer.covars_ = model.means[:, 0], model.covs[:, 0]
    else:
        peer = GMMHMM(states, components, **options)
        peer.weights_, peer.means_, peer.covars_ = model.weights, model.means, model.covs
        # GMMHMM.fit runs k-means even when every parameter is given, and that is not EM.
        peer._init = lambda X, lengths: (peer._init_covar_priors(), peer._fix_priors_shape())
    peer.n_features = model.means.shape[-1]
    peer.startprob_, peer.transmat_ = model.initial, model.transition
    return peer


def compare(sequences, steps, features, states, components, covariance):
    y = simulate(sequences, steps, features, states, components)
    start = hmm.initialize(jax.random.key(0), y, states, components, covariance)

    def ours():
        options = {"max_iterations": ITERATIONS, "tolerance": 0.0, "accelerate": False}
        return jax.block_until_ready(hmm.fit(start, y, **options))

    def theirs(implementation):
        peer = as_hmmlearn(start, covariance, implementation)
        return peer.fit(y.reshape(-1, features), [steps] * sequences)

    began = time.perf_counter()
    found = ours()
    first = time.perf_counter() - began
    assert found.iterations == ITERATIONS
    gap = abs(found.objective / theirs("scaling").monitor_.history[-1] - 1)
    seconds = min(timeit.repeat(ours, number=1, repeat=4))
    peer = min(
        *timeit.repeat(lambda: theirs("scaling"), number=1, repeat=2),
        *timeit.repeat(lambda: theirs("log"), number=1, repeat=2),
    )
    return 1e3 * seconds / ITERATIONS, 1e3 * peer / ITERATIONS, peer / seconds, first, gap


def main():
    jax.config.update("jax_enable_x64", True)
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    print(
        "| Case | Sizes | jaxssm, ms | hmmlearn, ms | Speed-up | First call, s | log p differs by |"
    )
    print("|---|---|---|---|---|---|---|")
    for name, case in CASES.items():
        figures = "{:.1f} | {:.1f} | {:.1f}× | {:.1f} | {:.0e}".format(*compare(*case))
        print(f"| {name} | {', '.join(map(str, case))} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
