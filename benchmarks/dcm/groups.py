"""The thesis's validation on simulated groups, against fitting each subject and then clustering.

python -m benchmarks dcm.groups [--snr 3 1] [--integrator full] [--sizes 40] [--two-step]
"""

import argparse
import dataclasses

import jax
import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import jaxssm
from jaxssm import dcm, simulate


def two_step(studies: list[jaxssm.DCMStudy], integrator: str) -> dict[str, np.ndarray]:
    """Estimates from each subject alone, clustered with the number of groups found and given."""
    # SPM's noise prior is far too confident for these data, and would handicap this method.
    studies = [dataclasses.replace(study, noise_prior=(0, 16)) for study in studies]
    fits = [jaxssm.fit_dcm(study, integrator, scheme="converged", restarts=1) for study in studies]
    means = np.array([fit.mean for fit in fits])
    points = (means / np.sqrt(studies[0].prior().variances))[:, :16]
    mixtures = [
        GaussianMixture(count, covariance_type=kind, n_init=5, random_state=0).fit(points)
        for count in range(1, 5)
        for kind in ("spherical", "diag", "tied")
    ]
    return {
        "means": means,
        "mixture by BIC": min(mixtures, key=lambda mixture: mixture.bic(points)).predict(points),
        "k-means told 2": KMeans(2, n_init=10, random_state=0).fit_predict(points),
    }


def trial(options: argparse.Namespace, snr: float, seed: int) -> dict[str, float]:
    truth = simulate.fmri_groups(options.sizes, snr=snr, integrator=options.integrator, seed=seed)
    found = jaxssm.cluster_dcm(truth.studies, 10, integrator=options.integrator)
    with jax.enable_x64(True):
        true = np.asarray(jax.vmap(dcm.Parameters.flatten)(truth.parameters))
    errors, agreement = found.mean - true, adjusted_rand_score(truth.labels, found.labels)
    scores = {
        "all right": agreement == 1,
        "clusters": found.responsibilities.shape[1],
        "Rand index": agreement,
        "within 2 sd": np.mean(errors**2 < 4 * np.diagonal(found.cov, 0, 1, 2)),
        "RMS error": np.sqrt(np.mean(errors[:, :16] ** 2)),
        "fell": np.diff(found.trace).min() < 0,
    }
    if options.two_step:
        rivals = two_step(truth.studies, options.integrator)
        scores["RMS error alone"] = np.sqrt(np.mean((rivals.pop("means") - true)[:, :16] ** 2))
        scores |= {name: adjusted_rand_score(truth.labels, each) for name, each in rivals.items()}
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--snr", type=float, nargs="+", default=[3.0])
    parser.add_argument("--integrator", default="spm")
    parser.add_argument("--sizes", type=int, nargs="+", default=[20, 20])
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 10], metavar=("FIRST", "STOP"))
    parser.add_argument("--two-step", action="store_true")
    options = parser.parse_args()
    for snr in options.snr:
        trials = [trial(options, snr, seed) for seed in range(*options.seeds)]
        means = (f"{name} {np.mean([t[name] for t in trials]):.3f}" for name in trials[0])
        print(f"SNR {snr:g}, means over seeds:", ", ".join(means), flush=True)
