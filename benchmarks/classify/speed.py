"""Time `GenerativeICA().fit` beside MNE's CSP on the motor-imagery folds.

    JAXSSM_DATA=... OPENBLAS_NUM_THREADS=1 python -m benchmarks classify.speed

Each fold's time is the best of three.
"""

import functools
import timeit

import jax
import mne
import numpy as np
from mne.decoding import CSP

from benchmarks.classify.data import motor_imagery
from jaxssm.classify import GenerativeICA


def seconds(model, X, y, repeat=3):
    return min(timeit.repeat(functools.partial(model.fit, X, y), number=1, repeat=repeat))


def main():
    mne.set_log_level("error")
    folds, events = [fold[:2] for fold in motor_imagery()], []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    print(f"First fit: {seconds(GenerativeICA(), *folds[0], repeat=1):.1f} s")
    first = sum("backend_compile" in name for name in events)
    ours, csp = np.array([[seconds(m, *f) for m in (GenerativeICA(), CSP(6))] for f in folds]).T
    later = sum("backend_compile" in name for name in events) - first
    print(f"Compilations: {first} in the first fit, {later} in all {len(folds)} folds after it")
    print(f"Median fit: gICA {1e3 * np.median(ours):.0f} ms, CSP {1e3 * np.median(csp):.0f} ms")
    print(f"Ratio: median {np.median(ours / csp):.1f}, worst {np.max(ours / csp):.1f}")


if __name__ == "__main__":
    main()
