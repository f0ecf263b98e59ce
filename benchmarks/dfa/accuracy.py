"""What DFA recovers: `python -m benchmarks dfa.accuracy [EXPERIMENT...]`.

The last two read PhysioNet's eegmmidb (Schalk et al. 2004) from the folder JAXSSM_DATA.
"""

import sys
import time
import warnings

import jax
import mne
import numpy as np
import pandas as pd
import scipy.signal
from sklearn.decomposition import FastICA

import jaxssm
from benchmarks import data_folder
from jaxssm import dfa, simulate

BANDS = [(8, 12), (13, 15), (19, 21)]
CHANNELS = ["O1", "Oz", "O2", "PO3", "POz", "PO4", "P3", "Pz", "P4", "C3", "Cz", "C4"]


def fit(y, bands, sfreq=200, **options):
    return dfa.fit(dfa.initialize(y, bands, sfreq, **options), y)


def seen(model):
    """The first principal component of what each block adds to the channels."""
    factors, mixing = np.asarray(model.factors), np.asarray(model.mixing)
    blocks = np.arange(mixing.shape[1]).reshape(-1, 2)
    parts = (factors[:, block] @ mixing[:, block].T for block in blocks)
    return np.array(
        [np.linalg.svd(p - p.mean(axis=0), full_matrices=False)[0][:, 0] for p in parts]
    )


def sinusoids(seed):
    """§4.1: mean matched correlations, and the noise variance, which is 0.5."""
    mixture = simulate.modulated_sinusoids(seed=seed)
    y = mixture.data.T
    start = dfa.initialize(y, BANDS, mixture.sfreq)
    model = dfa.fit(start, y).params
    estimates = {
        "DFA": seen(model),
        "its start": seen(start),
        "FastICA": FastICA(random_state=0, max_iter=1000).fit_transform(y).T,
    }
    noise = np.asarray(model.noise_variance)
    scores = {name: mixture.match(sources)[1].mean() for name, sources in estimates.items()}
    return scores | {"noise": noise.mean(), "worst channel's error": np.abs(noise / 0.5 - 1).max()}


def outside(seed):
    """§4.2's size and starting bands: the correlation with a 20 Hz rhythm that none covers."""
    rhythms = [(19, 21), (3, 6), (8, 12), (50, 50)]
    mixture = simulate.modulated_sinusoids(2000, bands=rhythms, channels=12, seed=seed)
    start = dfa.initialize(mixture.data.T, 2 * [(1, 8), (8, 12), (49, 51)], mixture.sfreq)
    scores = mixture.match(seen(dfa.fit(start, mixture.data.T).params))[1]
    return {"DFA": scores[0], "its start": mixture.match(seen(start))[1][0], "others": min(scores)}


def blocks(seed):
    """The bound with other numbers of blocks, less that with the true three."""
    y = simulate.modulated_sinusoids(seed=seed).data.T
    offered = [*BANDS, (8, 12)]
    bounds = {count: float(fit(y, offered[:count]).objective) for count in (2, 3, 4)}
    return {f"{count} blocks": bound - bounds[3] for count, bound in bounds.items()}


def van_der_pol(steps, rng):
    state, path = np.array([2.0, 0.0]), []
    for _ in range(steps):
        for _ in range(10):
            x, v = state
            state = state + 0.02 * np.array([v, 2 * (1 - x**2) * v - x])
        state = state + rng.normal(0, 0.03, 2)
        path.append(state)
    return np.array(path) @ rng.standard_normal((2, 4))


def cycle(seed):
    """A van der Pol oscillator: the bound, and the error of a forecast of one period."""
    rng, row = np.random.default_rng(seed), {}
    clean = van_der_pol(1040, rng)
    y = clean[:1000] + rng.normal(0, 0.2, (1000, 4))
    for name, hidden in {"linear": 0, "DFA": 6}.items():
        found = fit(y, [(0.02, 0.04)], 1, hidden=hidden)
        ahead = np.median(dfa.forecast(jax.random.key(seed), found.params, 40), axis=0)
        row[f"{name} bound"] = float(found.objective)
        row[f"{name} error"] = np.mean((ahead - clean[1000:]) ** 2) / clean.var(axis=0).mean()
    return row


def bursts(seed):
    """Two rhythms that come and go: what switching gains, and how often its level is right."""
    rng, steps = np.random.default_rng(seed), 3000
    on = np.repeat(np.cumsum(rng.random((2, steps // 25)) < 0.08, axis=1) % 2, 25, axis=1)
    drives = np.where(on, 1, 0.17) * (rng.standard_normal((2, steps, 2)) @ [1, 1j])
    poles = 0.96 * np.exp(2j * np.pi * np.array([0.10, 0.12]))
    rhythms = [
        scipy.signal.lfilter([1], [1, -p], x).real for p, x in zip(poles, drives, strict=True)
    ]
    clean = np.transpose(rhythms) @ rng.standard_normal((2, 4)) / 3
    y = clean + rng.normal(0, 0.7, clean.shape)
    steady = fit(y, [(9, 11), (11, 13)], 100)
    found = dfa.fit_switching(steady.params, y, 25)
    before, after = (np.var(m.factors @ m.mixing.T - clean) for m in (steady.params, found.params))
    loud = np.asarray(found.params.drive).T > 1
    return {
        "nats gained": float(found.objective - steady.objective),
        "error ratio": after / before,
        "level right": max(np.mean(loud == on), np.mean(loud[::-1] == on)),
    }


def resting():
    """A minute with eyes closed: the leading alpha source, and what removals do, in decibels."""
    raw = mne.io.read_raw(data_folder() / "eeg/S001R02.edf", verbose="error")

    def power(x, low=0, high=80):
        frequencies, density = scipy.signal.welch(x, 160, nperseg=640)
        return density[:, (frequencies >= low) & (frequencies <= high)].sum(axis=1)

    def change(exclude, *band):
        ratio = (
            power(found.apply(raw, exclude).get_data(), *band).sum()
            / power(raw.get_data(), *band).sum()
        )
        return 10 * np.log10(ratio)

    rows = {}
    for model in ("vb", "dfa", "ndfa"):
        began = time.perf_counter()
        found = jaxssm.decompose(raw, model=model)
        seconds, shares = (
            time.perf_counter() - began,
            power(found.sources, 8, 13) / power(found.sources),
        )
        own = np.flatnonzero(shares > 0.5)
        rows[model] = {
            "seconds": seconds,
            "alpha sources": len(own),
            "leader's share in 8-13 Hz": shares[own[found.evidence[own].argmax()]],
            "alpha without them": change(own.tolist(), 8, 13),
            "hum without mains": change("mains", 59.7, 60.3),
            "alpha without mains": change("mains", 8, 13),
        }
    return pd.DataFrame(rows).T


def eyes_open_then_closed(folder, seconds=6.25):
    runs = [
        mne.io.read_raw_edf(folder / name, verbose="error").rename_channels(lambda n: n.strip("."))
        for name in ("motor-imagery/S001R04.edf", "eeg/S001R02.edf")
    ]
    names = [name.capitalize() for name in CHANNELS]
    return np.hstack([run.get_data(names, tmax=seconds) for run in runs]), runs[0].info["sfreq"]


def alpha():
    """Each source near 10 Hz: its power after the join over that before, and when it steps up."""
    data, sfreq = eyes_open_then_closed(data_folder())
    found, join = jaxssm.decompose(data, sfreq, model="dfa", switching=False), data.shape[1] // 2
    table = found.table[["kind", "frequency", "bandwidth"]]
    table["power ratio"] = found.sources[:, join:].var(axis=1) / found.sources[:, :join].var(axis=1)
    # The most likely single change of variance.
    energy, before = np.cumsum(found.sources**2, axis=1), np.arange(1, 2 * join)
    after, rest = 2 * join - before, energy[:, -1:] - energy[:, :-1]
    cost = before * np.log(energy[:, :-1] / before) + after * np.log(rest / after)
    table["change, s from the join"] = (before[cost.argmin(axis=1)] - join) / sfreq
    sections = scipy.signal.butter(4, (8, 13), "band", fs=sfreq, output="sos")
    passed = scipy.signal.sosfiltfilt(sections, data)
    ratios = [np.max(x[:, join:].var(axis=1) / x[:, :join].var(axis=1)) for x in (data, passed)]
    print("Best channel's ratio: {:.1f} raw, {:.1f} at 8-13 Hz".format(*ratios))
    return table[table.frequency.between(8, 13)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    experiments = {
        run.__name__: run for run in (sinusoids, outside, blocks, cycle, bursts, alpha, resting)
    }
    for name in sys.argv[1:] or experiments:
        run = experiments[name]
        print(f"{name}. {run.__doc__}")
        if run in (alpha, resting):
            table = run()
        else:
            table = pd.DataFrame([run(seed) for seed in range(10)])
            table.loc["mean"] = table.mean()
        print(table.round(3).to_string(), flush=True)
