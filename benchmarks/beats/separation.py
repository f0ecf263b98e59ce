"""`separate_bcg` against the best FIR filters on the simulator, by normalised squared error.

python -m benchmarks beats.separation [REALISATIONS]
"""

import sys

import numpy as np
from scipy.signal import fftconvolve, firwin

import jaxssm
from jaxssm import simulate

LOW = np.arange(0.3, 2.01, 0.05)
HIGH = (5, 6, 7, 8, 9, 10, 12, 15, 20, 40)
EDGE = 512  # samples at each end are left out, where the filters have no data


def error(estimate: np.ndarray, truth: np.ndarray) -> float:
    return np.mean((estimate - truth)[EDGE:-EDGE] ** 2) / np.mean(truth[EDGE:-EDGE] ** 2)


def best_fir(runs: list[simulate.SimulatedBCG], part: str) -> float:
    """Zero-phase filters of order 1024, with the cut-offs that the truth shows to be best."""
    bands = [[low, high] for low in LOW for high in HIGH] if part == "cardiac" else LOW
    filters = (firwin(1025, band, pass_zero=part != "cardiac", fs=200) for band in bands)
    return min(
        np.mean([error(fftconvolve(run.signal, taps, "same"), getattr(run, part)) for run in runs])
        for taps in filters
    )


if __name__ == "__main__":
    seeds = range(100, 100 + int(sys.argv[1] if sys.argv[1:] else 3))
    print("noise  respiratory: LPNR, FIR  cardiac: LPNR, FIR")
    for noise in np.linspace(0, 10 ** (-8 / 20), 11):
        runs = [simulate.bcg(noise=noise, seed=seed) for seed in seeds]
        found = [jaxssm.separate_bcg(run.signal, run.sfreq) for run in runs]
        cells = []
        for part in ("respiratory", "cardiac"):
            pairs = zip(found, runs, strict=True)
            cells += [np.mean([error(getattr(f, part), getattr(r, part)) for f, r in pairs])]
            cells += [best_fir(runs, part)]
        print(f"{noise:.2f}", *(f"{cell:.4f}" for cell in cells), sep="  ", flush=True)
