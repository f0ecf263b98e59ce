"""How many times faster than real time `detect_beats` runs, once compiled, and its peak memory.

python -m benchmarks beats.speed [MINUTES...]
"""

import resource
import sys
import time

import jaxssm
from jaxssm import simulate

if __name__ == "__main__":
    started = time.perf_counter()
    jaxssm.detect_beats(simulate.bcg(30).signal, 200)
    print(f"First call, with compilation: {time.perf_counter() - started:.1f} s")
    for minutes in map(float, sys.argv[1:] or (3, 9)):
        signal = simulate.bcg(60 * minutes).signal
        for name, sample in (("start", False), ("sampling", True)):
            wall, cpu = time.perf_counter(), time.process_time()
            jaxssm.detect_beats(signal, 200, sample=sample)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            speeds = (
                f"{60 * minutes / wall:.0f}× by the clock, {60 * minutes / cpu:.0f}× by CPU time"
            )
            print(f"{minutes:g} min, {name}: {speeds}; {peak:.2f} GB", flush=True)
