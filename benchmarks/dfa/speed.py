"""DFA's time and memory: `python -m benchmarks dfa.speed`."""

import time

import jax

import jaxssm
from jaxssm import dfa, simulate

RHYTHMS = [(3, 6), (8, 12), (19, 21), (50, 50)]
BANDS = 2 * [(1, 8), (8, 12), (49, 51)]
ITERATIONS = 50


def recording(steps):
    return simulate.modulated_sinusoids(steps, bands=RHYTHMS, channels=12).data.T


def seconds(call):
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - began, result


def the_papers_size():
    y = recording(2000)
    for label in ("with compilation", "again"):
        taken, found = seconds(lambda: dfa.fit(dfa.initialize(y, BANDS, 200), y))
        print(
            f"12 channels, 2,000 steps, six blocks, {label}: {taken:.1f} s, "
            f"{found.iterations} iterations, {jaxssm.Status(int(found.status))!s}"
        )


def growth(steps):
    y = recording(steps)
    start = dfa.initialize(y, BANDS, 200)
    fit = jax.jit(lambda start, y: dfa.fit(start, y, max_iterations=ITERATIONS))
    program = fit.lower(start, y).compile()
    taken, memory = seconds(lambda: program(start, y))[0], program.memory_analysis()
    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    print(
        f"{steps:6,} steps: {1000 * taken / ITERATIONS:5.0f} ms an iteration, {held / 1e6:4.0f} MB"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    the_papers_size()
    for steps in (2000, 8000, 32000):
        growth(steps)
