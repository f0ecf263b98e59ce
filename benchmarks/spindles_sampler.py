"""Is the sampler right? Run from the repository's root: python -m benchmarks.spindles_sampler"""

import jax

from tests.lattice import exact


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("Posterior means of a five-step model\nquantity          exact  sampled  standard error")
    for name, row in exact.against_enumeration(jax.random.key(0), 1000).items():
        print(f"{name:14}{row[0]:9.4f}{row[1]:9.4f}{row[2]:9.4f}")
    print(
        "\n1000 data sets of 40 steps from the prior\nquantity      p(uniform ranks)  90% coverage"
    )
    # Ranks are uniform only among nearly independent draws.
    found = exact.calibration(jax.random.key(1), 1000, 40, warmup=240, thinning=14)
    for name, (uniform, coverage) in found.items():
        print(f"{name:14}{uniform:16.3f}{coverage:14.3f}")


if __name__ == "__main__":
    main()
