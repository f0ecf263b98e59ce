"""Beat detection against the ECG, and its calibration on the simulator.

JAXSSM_DATA=... python benchmarks/beats.py [real] [simulated] [empty]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from beats_protocol import interval_errors, nearest, recordings
from scipy.signal import butter, find_peaks, lfilter, sosfiltfilt

import jaxssm
from jaxssm import simulate


def pick_peaks(signal: np.ndarray, sfreq: float, reference: np.ndarray) -> np.ndarray:
    """The errors of a band-pass peak picker, with the band and polarity that suit it best."""
    trials = []
    for band in ((1, 10), (2, 15), (5, 30), (10, 40)):
        wave = sosfiltfilt(butter(2, band, "band", fs=sfreq, output="sos"), signal)
        for sign in (1, -1):
            peaks = find_peaks(sign * wave, distance=0.5 * sfreq)[0] / sfreq
            trials.append(interval_errors(peaks, reference)[0])
    return max(trials, key=lambda errors: np.sum(np.abs(errors) <= 0.03))


def scores(rows: pd.DataFrame) -> pd.Series:
    error = 1000 * rows["error"].abs()
    found = {"within 30 ms": 100 * (error <= 30).mean(), "mean": error.mean()}
    found["median"] = error.median()
    if rows["sure"].notna().any():
        found |= {"sure half": error[rows["sure"] == 1].mean()}
        found |= {"other half": error[rows["sure"] == 0].mean()}
        found |= {"covered": 100 * rows["covered"][error.notna()].astype(float).mean()}
        found |= {"R-hat > 1.1, %": 100 * (rows["r_hat"].dropna() > 1.1).mean()}
    return pd.Series(found)


def real() -> None:
    tables = []
    for name, signal, sfreq, reference in recordings():
        start = jaxssm.detect_beats(signal, sfreq, sample=False)
        found = jaxssm.detect_beats(signal, sfreq)
        print(name, found, found.flags["reason"].value_counts().to_dict(), flush=True)
        errors, index = interval_errors(found.times, reference)
        own = found.table.reindex(np.where(np.isnan(errors), -1, index)).reset_index()
        sd = own["interval_sd"]
        sure = (sd <= sd.median()).astype(float).where(sd.notna())
        covered = (own["interval"] - errors).between(own["interval_low"], own["interval_high"])
        posterior = {"error": errors, "sure": sure, "covered": covered, "r_hat": own["r_hat"]}
        for method, columns in {
            "peak picker": {"error": pick_peaks(signal, sfreq, reference)},
            "start": {"error": interval_errors(start.times, reference)[0]},
            "posterior": posterior,
        }.items():
            tables.append(pd.DataFrame(columns).assign(name=name, method=method))
    table = pd.concat(tables, ignore_index=True)
    chest = table[table["name"].str.startswith("scg")].assign(name="all chest")
    groups = pd.concat([table, chest], ignore_index=True).groupby(["name", "method"], sort=False)
    print(pd.DataFrame({key: scores(rows) for key, rows in groups}).T.round(1).to_string())


def simulated(first_seed: int = 200) -> None:
    print("arrhythmia, noise: share covered by the 90% interval; RMS error and deviation in ms")
    for arrhythmia in (0.05, 0.2):
        for noise in (0.1, 0.2, 0.4):
            rows = []
            for seed in range(first_seed, first_seed + 3):
                truth = simulate.bcg(156, arrhythmia=arrhythmia, noise=noise, seed=seed)
                found = jaxssm.detect_beats(truth.signal, truth.sfreq)
                lengths = np.append(np.diff(truth.beats), np.nan)
                rows.append(found.table.assign(true=lengths[nearest(truth.beats, found.times)]))
            table = pd.concat(rows).dropna()
            covered = table["true"].between(table["interval_low"], table["interval_high"]).mean()
            error = 1000 * np.sqrt(np.mean((table["true"] - table["interval"]) ** 2))
            sd = 1000 * table["interval_sd"].median()
            print(f"{arrhythmia}, {noise}: {covered:.1%} of {len(table)}; {error:.2f}, {sd:.2f}")


def empty() -> None:
    rng, invented, total = np.random.default_rng(0), 0, 0
    for seconds in (10, 15, 30, 60, 200):
        for sfreq, pole in ((30, 0), (50, 0.5), (100, 0), (250, 0.98)):
            noise = lfilter([1], [1, -pole], rng.normal(size=seconds * sfreq))
            with warnings.catch_warnings(action="ignore"):
                invented += len(jaxssm.detect_beats(noise, sfreq, sample=False).times)
            total += seconds
    print(f"{invented} beats in {total} s of noise")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("real", "simulated", "empty"):
        {"real": real, "simulated": simulated, "empty": empty}[part]()
