"""Many subjects: `python -m benchmarks decomposition.cohort [em|scaling|shared]`."""

import collections
import functools
import os
import re
import resource
import sys
import tempfile
import time

from benchmarks.engine import peers  # isort: skip (it limits BLAS threads before NumPy loads)
import jax
import numpy as np

import jaxssm
from jaxssm import factorial, lgssm, simulate

BUDGET = 1.0  # GB


def em(subjects=32, iterations=5):
    """One plain EM iteration of all subjects."""
    for shape in ((4, 4, 5000), (12, 8, 2000)):
        y = np.stack([peers.rotations(*shape, seed=n)[1] for n in range(subjects)])
        start = peers.rotations(*shape, radius=0.9, seed=subjects)[0]

        def ours(y, start=start):
            options = {"max_iterations": iterations, "tolerance": 0, "accelerate": False}
            return lgssm.fit_em(start, y, **options).trace

        def theirs(y, start=start):
            return peers.dynamax_em(start, y, iterations)

        trace, slow, _ = peers.jitted(jax.vmap(theirs), y)
        print(f"{shape}: dynamax under vmap, {1e3 * slow / iterations:.0f} ms an iteration")
        for name, run in (
            ("vmap", jax.vmap(ours)),
            ("lax.map", functools.partial(jax.lax.map, ours)),
        ):
            found, fast, _ = peers.jitted(run, y)
            print(
                f"  jaxssm under {name}: {1e3 * fast / iterations:.0f} ms, {slow / fast:.0f}×; "
                f"the likelihoods differ by {np.abs(found / trace - 1).max():.0e}"
            )


def scaling():
    """Four channels and 5 to 8 s each."""
    rng = np.random.default_rng(0)
    cohort = [simulate.eeg(rng.uniform(5, 8), channels=4, seed=n).data for n in range(256)]
    idle = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    for subjects in (25, 256):
        jax.clear_caches()
        with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
            start = time.perf_counter()
            found = jaxssm.decompose_many(cohort[:subjects], 250, memory=BUDGET)
        seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF)
        print(
            f"{subjects} subjects: {seconds:.0f} s with an empty cache, "
            f"{peak.ru_maxrss / 1e6 - idle:.2f} GB above the start; "
            f"{dict(collections.Counter(str(each.status) for each in found))}"
        )


def shared():
    """What the compiler sets aside for each subject, and what passes between devices."""
    sources = [jaxssm.Source(f, dynamics="oscillator") for f in np.linspace(2, 60, 20)]
    mesh = jax.sharding.Mesh(jax.devices(), "subjects")
    y = jax.ShapeDtypeStruct((8 * mesh.size, 4, 4096, 32), float)
    models = jax.eval_shape(jax.vmap(lambda y: factorial.initialize(y, sources, 250)), y)
    program = jax.jit(factorial.fit_shared).lower(models, y)
    sums = re.findall(
        r"stablehlo\.all_reduce.*?\}\) : \(tensor<([\dx]*)\w+>", program.as_text(), re.S
    )
    numbers = sum(np.prod([int(n) for n in shape.split("x") if n]) for shape in sums)
    memory = program.compile().memory_analysis()
    each = (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 8
    print(
        f"32 channels, 20 rhythms, 16,384 samples: {each / 1e6:.0f} MB a subject, and "
        f"{len(sums)} all-reduces, of {numbers:.0f} numbers in all."
    )


if __name__ == "__main__":
    experiments = {run.__name__: run for run in (scaling, em, shared)}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
