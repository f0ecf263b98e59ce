"""How well known sources are recovered.

python -m benchmarks decomposition.recovery [letter|count|eeg] [seeds]
"""

import sys
import warnings

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy
from sklearn.decomposition import FastICA

import jaxssm
from jaxssm import factorial, lgssm, simulate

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


def from_truth(mixture, order=7):
    """The bound of a fit that starts at the true model, and how many sources it keeps.

    Each source gets spare states up to `order`, and the channels are scaled as `decompose` does.
    """
    y = mixture.data.T - mixture.data.mean(axis=1)
    scale = np.sqrt(np.mean(np.diff(y, axis=0) ** 2, axis=0))
    blocks = [np.ix_(own, own) for own in mixture.projection != 0]
    spare = np.eye(order - len(blocks[0][0]))
    transitions = [scipy.linalg.block_diag(mixture.model.transition[b], 0 * spare) for b in blocks]
    noises = [scipy.linalg.block_diag(mixture.model.transition_cov[b], spare / 100) for b in blocks]
    moments = len(y) * np.array([*map(scipy.linalg.solve_discrete_lyapunov, transitions, noises)])
    mixing, noise_cov = mixture.mixing / scale[:, None], mixture.model.emission_cov / scale**2
    sensors = mixing, noise_cov, 1 / np.mean(mixing**2, axis=0), mixture.sources @ mixture.sources.T
    precisions = np.repeat(1 / np.mean(np.square(transitions), axis=(1, 2))[:, None], order, axis=1)
    truth = [*sensors, np.array(transitions), np.array(noises), precisions, moments]
    with jax.enable_x64(True):
        sources = [jaxssm.Source(order=order)] * len(blocks)
        start = factorial.initialize(y / scale, sources, noise="diagonal")
        start = eqx.tree_at(lambda model: [*model._mixing, *model._dynamics], start, truth)
        found = factorial.fit(start, y / scale, max_iterations=2000, tolerance=1e-7)
        return float(found.objective) - len(y) * np.log(scale).sum(), int(found.params.active.sum())


def count(seed):
    """A miss with the higher bound is the evidence's verdict, and no fault of the search."""
    mixture = simulate.random_sources(seed=seed)
    found = jaxssm.decompose(mixture.data, 1, [jaxssm.Source(order=7)] * 5)
    bound, kept = from_truth(mixture)
    return {
        "VB kept": len(found.kinds),
        "VB": score(mixture, found.sources),
        "kept from the truth": kept,
        "bound over that fit's": found.elbo[-1] - bound,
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
    experiments = {
        "letter": (letter, range(20, 60)),
        "count": (count, range(20, 60)),
        "eeg": (eeg, range(5)),
    }
    for name in sys.argv[1:2] or experiments:
        run, usual = experiments[name]
        seeds = list(map(int, sys.argv[2:])) or usual
        table = pd.DataFrame({seed: run(seed) for seed in seeds}).T
        table.loc["mean"] = table.mean()
        print(f"{name}: sources kept, and mean matched correlation, by seed")
        print(table.round(3).to_string())
