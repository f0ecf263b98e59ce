"""Time and memory for a night of one channel, compilation and sampling included.

python -m benchmarks spindles.speed [labelled]
"""

import resource
import sys
import time

from jaxssm.simulate import sleep_eeg
from jaxssm.workflows.spindles import SpindleDetector, detect_spindles
from jaxssm.workflows.spindles._events import event_f1

HOURS, SFREQ = 8, 256


def main() -> None:
    eeg, truth = sleep_eeg(HOURS * 3600, SFREQ, density=3)
    wall, cpu = time.perf_counter(), time.process_time()
    if "labelled" in sys.argv[1:]:
        events = SpindleDetector().fit([eeg], [truth], SFREQ).detect(eeg, SFREQ)
    else:
        events = detect_spindles(eeg, SFREQ)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts in KiB.
    score = event_f1(events[["onset", "duration"]].to_numpy(), truth)
    print(f"{HOURS} h at {SFREQ} Hz: {wall:.0f} s ({cpu:.0f} s of CPU), peak {memory:.2f} GB")
    print(f"{len(events)} events for {len(truth)} simulated spindles, F1 {score:.2f}")


if __name__ == "__main__":
    main()
