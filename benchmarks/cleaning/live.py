"""Live use: `python -m benchmarks cleaning.live [NAME]`, where NAME is one of the functions here.

It reads the recordings in the folder that JAXSSM_DATA names. The manual gives the protocols.
"""

import itertools
import sys
import time
import warnings

import mne
import numpy as np
import pandas as pd
import scipy.signal
from meegkit.asr import ASR
from numpy.lib.stride_tricks import sliding_window_view

import jaxssm
from benchmarks.classify.data import imagery_run
from benchmarks.cleaning import field, phase_peers
from benchmarks.cleaning.cases import (
    DATA,
    SFREQ,
    addition,
    as_raw,
    background,
    band_pass,
    cases,
    decibels,
)
from jaxssm import simulate
from jaxssm.classify import GenerativeICA
from jaxssm.io import read_recording

HALF = 30 * SFREQ


def cleaners(x, names):
    """The second half of x, cleaned by each method."""
    found = jaxssm.decompose(as_raw(x[:, :HALF], names))
    for delay in (0.2, 0):
        late = round(delay * SFREQ)
        rest = np.pad(x[:, HALF:], ((0, 0), (0, late)), constant_values=np.nan)
        yield f"live, {delay} s", found.stream(delay=delay).push(rest / 1e6)[:, late:] * 1e6
    yield "offline", jaxssm.clean(as_raw(x, names)).get_data()[:, HALF:] * 1e6
    for cutoff in (5, 20):
        model = ASR(sfreq=SFREQ, cutoff=cutoff)
        model.fit(x[:, :HALF])
        parts = [model.transform(part) for part in np.split(x[:, HALF:], 30, axis=1)]
        yield f"ASR, cutoff {cutoff}", np.hstack(parts).real


def cleaning():
    rows = []
    for channels, case in itertools.product((4, 8, 19), range(3)):
        (truth, names), added = background(case, channels), addition(case, channels, "eyes")
        scored = cases()["scored"][case][HALF:]
        for method, cleaned in cleaners(truth + added, names):
            error, before = band_pass([cleaned - truth[:, HALF:], added[:, HALF:]], 1, 45)[
                ..., scored
            ]
            rows.append({"method": method, "channels": channels, "dB": decibels(before, error)})
    print(
        "Eyes removed",
        pd.DataFrame(rows).pivot_table("dB", "method", "channels").round(1),
        sep="\n",
    )


def troubles():
    """The filters are fitted on the minute that they then clean."""

    def streams(raw):
        found, cleaned = jaxssm.decompose(raw), {}
        for delay in (0.2, 0):
            late = round(delay * SFREQ)
            padded = np.pad(raw.get_data(), ((0, 0), (0, late)), constant_values=np.nan)
            cleaned[f"live, {delay} s"] = found.stream(delay=delay).push(padded)[:, late:]
        return cleaned

    kinds = "nothing", "loose_contacts", "movements", "all", "spikes"
    print(pd.DataFrame({kind: field.scores(kind, [streams]) for kind in kinds}).round(2))


def tracked(live, x):
    """The phases and their deviations, after each sample."""
    return np.array([(live.push(sample[:, None]), live.phase, live.phase_sd)[1:] for sample in x.T])


def off(a, b):
    return np.abs(np.angle(np.exp(1j * (a - b))))


def phase():
    """All see one channel. Each peer gets the settings that do best on the scored samples."""
    rows, peers = {}, {phase_peers.band_pass: (1, 2), phase_peers.forecast: (0.04, 0.07, 0.12)}
    peers[phase_peers.endpoint_corrected] = 1, 2
    for file, channel, fitted, scored in (
        ("S001R02.edf", "O1..", 30, (31, 59)),
        ("openbci-raw.txt", "EXG Channel 6", 56, (64, 76)),
    ):
        raw = read_recording(DATA / "eeg" / file)
        x, sfreq = raw.get_data(channel), round(raw.info["sfreq"])
        found = jaxssm.decompose(raw, channels=[channel], stop=fitted)
        rhythms = found.table.query("kind == 'rhythm'").reset_index()
        alpha = rhythms.query("7 < frequency < 14").index[0]
        pitch, times = rhythms.frequency[alpha], np.arange(*np.multiply(scored, sfreq))
        truth = np.angle(scipy.signal.hilbert(band_pass(x[0], pitch - 2, pitch + 2, sfreq)))[times]
        ours = tracked(found.stream(), x[:, fitted * sfreq : times[-1] + 1])[
            -len(times) :, 0, alpha
        ]
        errors, drop = (
            {"jaxssm": off(ours, truth).mean()},
            scipy.signal.butter(1, 0.5, "high", fs=sfreq),
        )
        steady = scipy.signal.lfilter(*drop, x[0] - x[0, 0])
        for peer, settings in peers.items():
            errors[peer.__name__] = min(
                off(peer(windows, (pitch - reach, pitch + reach), sfreq, setting), truth).mean()
                for setting, reach, size in itertools.product(
                    settings, (2, 3, 4), (sfreq // 2, sfreq)
                )
                for windows in [sliding_window_view(steady, size)[times - size + 1]]
            )
        rows[file] = errors
    print("Mean error of phase, in degrees", np.degrees(pd.DataFrame(rows).T).round(1), sep="\n")


def coverage():
    for channels, seed in itertools.product((4, 19), range(2)):
        truth = simulate.eeg(90, 125, channels=channels, seed=seed)
        found = jaxssm.decompose(truth.data[:, : 60 * 125], 125, switching=False)
        phases, spreads = tracked(found.stream(), truth.data[:, 59 * 125 :])[125:].swapaxes(0, 1)
        rhythms = found.sources[np.array(found.kinds) == "rhythm"]
        links = rhythms @ truth.sources[:, : 60 * 125].T
        own = np.abs(links).argmax(axis=1)
        sources = truth.sources[own] * np.sign(links[np.arange(len(own)), own])[:, None]
        true = np.angle(scipy.signal.hilbert(sources))[:, 60 * 125 :].T
        covered = np.mean(off(phases, true) < 1.645 * spreads, axis=0)
        print(f"{channels} channels: 90% intervals cover {covered.round(2)}")


def latency():
    raw = read_recording(DATA / "eeg/test_raw.set")
    found, x = jaxssm.decompose(raw), raw.get_data()
    start = time.perf_counter()
    live, marks = found.stream(), [time.perf_counter()]
    for at in range(0, x.shape[1] - 8, 8):
        live.push(x[:, at : at + 8])
        marks.append(time.perf_counter())
    median, slow = 1e3 * np.percentile(np.diff(marks), [50, 99])
    print(
        f"{found}\nReady in {marks[0] - start:.1f} s; a push of 8 samples takes {median:.2f} ms ",
        end="",
    )
    print(f"at the median, and {slow:.2f} ms at the 99th percentile")


def recalibration():
    """Train on one run. Each trial of the other two is classified before its label is told."""
    right = {"frozen": [], "partial_fit": []}
    for subject, first in itertools.product(range(1, 7), range(3)):
        runs = [
            imagery_run(file) for file in sorted(DATA.glob(f"motor-imagery/S00{subject}R*.edf"))
        ]
        model = GenerativeICA().fit(*runs.pop(first))
        X, y = map(np.concatenate, zip(*runs, strict=True))
        right["frozen"] += list(model.predict(X) == y)
        for n in range(len(X)):
            right["partial_fit"].append(model.predict(X[[n]])[0] == y[n])
            model.partial_fit(X[[n]], y[[n]])
    print({name: f"{np.mean(hits):.1%} of {len(hits)}" for name, hits in right.items()})


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    runs = cleaning, troubles, phase, coverage, latency, recalibration
    experiments = {run.__name__: run for run in runs}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
