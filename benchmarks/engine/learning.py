"""Learning beside dynamax, and a long sequence.

python -m benchmarks engine.learning [em|million]
"""

import resource
import sys
import time

from benchmarks.engine import peers  # isort: skip (it limits BLAS threads before NumPy loads)
import jax
import numpy as np

from jaxssm import lgssm


def em(iterations=100):
    """The time to come within a nat of the best that dynamax reaches."""
    for shape in ((4, 4, 5000), (12, 8, 2000)):
        y = peers.rotations(*shape)[1]
        start = peers.rotations(*shape, radius=0.9, seed=1)[0]
        trace, slow, slow_compile = peers.jitted(
            lambda *given: peers.dynamax_em(*given, iterations), start, y
        )
        target = np.nanmax(trace) - 1
        needed = np.argmax(trace >= target) + 1
        slow *= needed / iterations
        ahead = np.flatnonzero(lgssm.fit_em(start, y, tolerance=0).trace >= target)
        if not len(ahead):
            print(f"{shape}: dynamax's {target:.1f} was not reached")
            continue

        def ours(start=start, y=y, steps=int(ahead[0]) + 1):
            return lgssm.fit_em(start, y, max_iterations=steps, tolerance=0)

        found, fast, fast_compile = peers.called(ours)
        print(
            f"{shape}: dynamax {target:.1f} in {needed} iterations, {slow:.2f} s "
            f"(+{slow_compile:.1f} s compiling); jaxssm {found.objective:.1f} in "
            f"{found.iterations}, {fast:.3f} s (+{fast_compile:.1f} s): {slow / fast:.0f}×"
        )


def million():
    model, y = peers.rotations(48, 4, 1_000_000)
    for name, mask in (("no gaps", None), ("gaps", np.arange(len(y)) % 100 > 0)):
        start = time.perf_counter()
        found = jax.jit(jax.value_and_grad(lgssm.log_likelihood))(model, y, mask)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"Likelihood and gradient, {name}: {time.perf_counter() - start:.0f} s, {peak:.2f} GB"
        )


if __name__ == "__main__":
    experiments = {run.__name__: run for run in (million, em)}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
