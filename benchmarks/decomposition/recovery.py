"""How well known sources are recovered.

python -m benchmarks decomposition.recovery [letter|eeg] [seeds]
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd
import scipy.signal
from sklearn.decomposition import FastICA

import jaxssm
from jaxssm import lgssm, simulate

# What someone who knew the true frequencies would filter for.
BANDS = [(None, 2), (4.5, 7.5), (8.5, 12), (17, 23), (49, 51)]


def true_smoother(mixture):
    with jax.enable_x64(True):
        means = lgssm.expected_statistics(mixture.model, mixture.data.T).means
        return mixture.projection @ np.asarray(means).T


def fastica(data, components=None):
    return FastICA(components, random_state=0, max_iter=1000).fit_transform(data.T).T


def band_pass_ica(mixture):
    """Two components from each band, so that the matching has ten to choose seven from."""
    found = []
    for low, high in BANDS:
        edges, kind = (high, "low") if low is None else ((low, high), "band")
        sections = scipy.signal.butter(4, edges, kind, fs=mixture.sfreq, output="sos")
        found.append(fastica(scipy.signal.sosfiltfilt(sections, mixture.data), 2))
    return np.concatenate(found)


def score(mixture, estimates):
    return mixture.match(estimates)[1].mean()


def letter(seed):
    mixture = simulate.random_sources(seed=seed)
    sources = [jaxssm.Source(order=7)] * 5
    vb, joint_map = (jaxssm.decompose(mixture.data, 1, sources, model=m) for m in ("vb", "map"))
    patterns = mixture.mixing / np.linalg.norm(mixture.mixing, axis=0)
    return {
        "closest patterns": np.abs(np.triu(patterns.T @ patterns, 1)).max(),
        "VB kept": len(vb.kinds),
        "VB": score(mixture, vb.sources),
        "MAP kept": len(joint_map.kinds),
        "MAP": score(mixture, joint_map.sources),
        "FastICA": score(mixture, fastica(mixture.data)),
        "true parameters": score(mixture, true_smoother(mixture)),
    }


def eeg(seed):
    mixture = simulate.eeg(channels=4, seed=seed)
    found = jaxssm.decompose(mixture.data, mixture.sfreq)
    return {
        "VB kept": len(found.kinds),
        "VB": score(mixture, found.sources),
        "band-pass + FastICA": score(mixture, band_pass_ica(mixture)),
        "true parameters": score(mixture, true_smoother(mixture)),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    experiments = {"letter": (letter, 20), "eeg": (eeg, 5)}
    for name in sys.argv[1:2] or experiments:
        run, count = experiments[name]
        seeds = list(map(int, sys.argv[2:])) or range(count)
        table = pd.DataFrame({seed: run(seed) for seed in seeds}).T
        table.loc["mean"] = table.mean()
        print(f"{name}: sources kept, and mean matched correlation, by seed")
        print(table.round(3).to_string())
