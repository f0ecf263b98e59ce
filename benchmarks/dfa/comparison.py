"""Chiappa and Barber's comparison, on raw EEG: `python -m benchmarks dfa.comparison [MODEL...]`.

The data are ten seconds of four channels of OpenBCI's sample recording, in the folder JAXSSM_DATA.
A band's own sources are those with most of their power in it. A row gives their number, and the
share of the recording's power in that band which goes when they are removed.
"""

import sys
import time
import warnings

import numpy as np
import scipy.signal

import jaxssm
from benchmarks import data_folder
from jaxssm.io import read_recording

STARTS = [[0.5], [10, 11], [20, 21], [60]]
BANDS = {"drift": (0, 1.5), "alpha": (8, 14), "beta": (16, 26), "mains": (58, 62)}
# Sixteen sources or factors each. An entry starts two factors.
MODELS = {"vb": 4 * STARTS, "map": 4 * STARTS, "ndfa": 2 * STARTS, "dfa": 2 * STARTS}


def power(rows, sfreq, low=0, high=np.inf):
    frequencies, density = scipy.signal.periodogram(rows, sfreq, "hann")
    return density[:, (frequencies >= low) & (frequencies <= high)].sum(axis=1)


def score(data, sfreq, model):
    began = time.process_time()
    background = "auto" if model.endswith("dfa") else "colored"
    found = jaxssm.decompose(data, sfreq, MODELS[model], model=model, background=background)
    row = {"kept": len(found.kinds)}
    seconds = round(time.process_time() - began)
    for name, band in BANDS.items():
        own = power(found.sources, sfreq, *band) > power(found.sources, sfreq) / 2
        rest = data - found.mixing[:, own] @ found.sources[own]
        share = 1 - power(rest, sfreq, *band).sum() / power(data, sfreq, *band).sum()
        row[name] = f"{share:.1%} in {own.sum()}"
    return row | {
        "CPU seconds": seconds,
        "iterations": len(found.elbo),
        "status": str(found.status),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    raw = read_recording(data_folder() / "eeg/openbci-raw.txt")
    data = raw.get_data([f"EXG Channel {n}" for n in range(4, 8)], tmin=20, tmax=30)
    for model in sys.argv[1:] or MODELS:
        row = score(data, raw.info["sfreq"], model)
        print(f"{model}:", "; ".join(f"{name} {value}" for name, value in row.items()), flush=True)
