"""Accuracy of the classifiers beside their peers.

python -m benchmarks classify.accuracy [imagery|runs|fingers|tasks|pooled|stream|nested]
"""

import sys
from itertools import product
from unittest import mock

import mne
import numpy as np
from mne.decoding import CSP
from pyriemann.classification import MDM
from pyriemann.estimation import Covariances
from pyriemann.geometry.base import invsqrtm
from pyriemann.geometry.mean import mean_riemann
from pyriemann.tangentspace import TangentSpace
from scipy.signal import lfilter, welch
from scipy.stats import binomtest
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC

from benchmarks.classify.data import (
    finger_taps,
    imagery_subjects,
    mental_tasks,
    motor_imagery,
    one_run_to_others,
)
from jaxssm.classify import (
    FilterBankICA,
    GenerativeICA,
    HMMClassifier,
    IOHMMClassifier,
    Population,
    StateSpaceClassifier,
)
from jaxssm.classify.features import _contrasts


def log_spectra(X):
    """Each channel's Welch spectrum, in bins that span the pass band of both data sets."""
    power = welch(X, nperseg=min(X.shape[2], 64))[1]
    return np.log(power[..., 2:17]).reshape(len(X), -1)


def tuned_svm():
    return GridSearchCV(SVC(), {"kernel": ["linear", "rbf"], "C": [0.01, 0.1, 1, 10]}, cv=3)


SIGNAL_MODELS = {
    "CSP + LDA": make_pipeline(CSP(6), LinearDiscriminantAnalysis()),
    "MDM": make_pipeline(Covariances("oas"), MDM()),
    "Tangent space": make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression()),
    "SVM on log spectra": make_pipeline(
        FunctionTransformer(log_spectra),
        StandardScaler(),
        CalibratedClassifierCV(tuned_svm(), ensemble=False, cv=3),
    ),
} | {
    repr(model): model
    for model in (
        GenerativeICA(),
        FilterBankICA(),
        GenerativeICA(shared_mixing=True),
        GenerativeICA(plain=True),
        GenerativeICA(plain=True, shared_mixing=True),
        GenerativeICA(finetune=0.01),
        GenerativeICA(ar_order=2),
        GenerativeICA(n_mixtures=2),
        StateSpaceClassifier(),
        GenerativeICA(bands=0),
        GenerativeICA(bands=0, ar_order=2),
        GenerativeICA(bands=0, ar_order=2, floor=0),
        GenerativeICA(bands=0, n_mixtures=2),
    )
}

FRAME_MODELS = {
    "Shrinkage LDA": make_pipeline(
        FunctionTransformer(lambda X: X.mean(axis=2)),
        LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
    ),
    "IOHMM, apposite": IOHMMClassifier(),
    "IOHMM, continual": IOHMMClassifier("continual"),
    "IOHMM, endpoint": IOHMMClassifier("endpoint"),
    "MLP": IOHMMClassifier("continual", n_states=1),
    "HMM": HMMClassifier(),
    "GMM": HMMClassifier(n_states=1, n_mixtures=3),
}
FRAME_MODELS |= {
    f"{name}, plain": clone(model).set_params(plain=True)
    for name, model in list(FRAME_MODELS.items())[1:]
}

SUITES = {
    "imagery": (motor_imagery, SIGNAL_MODELS),
    "fingers": (finger_taps, SIGNAL_MODELS),
    "runs": (one_run_to_others, dict(list(SIGNAL_MODELS.items())[:6])),
    "tasks": (mental_tasks, FRAME_MODELS),
}


def evaluate(model, X, y, test, truth):
    """For each test epoch, whether it was right, and the log loss."""
    model = clone(model).fit(X, y)
    probability = model.predict_proba(test)[model.classes_ == truth[:, None]]
    return model.predict(test) == truth, -np.log(np.maximum(probability, 1e-15))


def recentered(X, by):
    return invsqrtm(mean_riemann(Covariances("oas").transform(by))) @ X


def few_trials():
    """Ten trials at the start of a run, and the other subjects, train for the other 35."""
    subjects, rows = (
        [tuple(map(np.concatenate, zip(*runs, strict=True))) for runs in imagery_subjects()],
        {},
    )
    for n, (X, y) in enumerate(subjects):
        others = subjects[:n] + subjects[n + 1 :]
        population = Population(*zip(*others, strict=True))
        known = (
            np.concatenate([recentered(x, x) for x, _ in others]),
            np.concatenate([x for _, x in others]),
        )
        for first in (0, 15, 30):
            own = np.isin(np.arange(len(y)), first + np.arange(10))
            split, white = (X[own], y[own], X[~own], y[~own]), recentered(X, X[own])
            shared = (
                np.concatenate([known[0], white[own]]),
                np.append(known[1], y[own]),
                white[~own],
                y[~own],
            )
            trials = {"GenerativeICA, alone": evaluate(GenerativeICA(), *split)}
            trials["with a population"] = evaluate(GenerativeICA(population=population), *split)
            for name, peer in list(SIGNAL_MODELS.items())[:3]:
                trials[f"{name}, alone"] = evaluate(peer, *split)
                trials[f"{name}, pooled and re-centred"] = evaluate(peer, *shared)
            for name, (right, loss) in trials.items():
                rows.setdefault(name, []).append([100 * right.mean(), loss.mean()])
    for name, values in rows.items():
        print("| {} | {:.1f} | {:.2f} |".format(name, *np.mean(values, axis=0)))


def stream():
    """Set V under the competition's rule: each block is classified with those before it."""
    rows = {"IOHMM, each block alone": [], "IOHMM, filter_proba": [], "LDA, mean of 8 blocks": []}
    for X, y, test, truth in mental_tasks():
        model, lda = IOHMMClassifier().fit(X, y), clone(FRAME_MODELS["Shrinkage LDA"]).fit(X, y)
        recent = lfilter(np.ones(8), 1, lda.predict_log_proba(test), axis=0)
        for row, scores in zip(
            rows.values(),
            (model.predict_proba(test), model.filter_proba(test), recent),
            strict=True,
        ):
            row.append(100 * np.mean(model.classes_[scores.argmax(axis=1)] == truth))
    for name, row in rows.items():
        print(f"| {name} | {np.mean(row):.1f} | {np.round(row, 1)} |")


def nested():
    """Imagery, with each subject's settings chosen on the other five."""
    splits, grid = list(motor_imagery()), list(product((1, 2, 3), (1, 5, 25), (0.002, 0.02, 0.2)))
    scores = np.empty((len(grid), len(splits), 2))
    for row, (bands, caution, noise) in zip(scores, grid, strict=True):
        with mock.patch.multiple(_contrasts, _CAUTION=caution, _NOISE=noise):
            trials = (evaluate(GenerativeICA(bands=bands), *split) for split in splits)
            row[:] = [(100 * right.mean(), loss.mean()) for right, loss in trials]
    scores = scores.reshape(len(grid), -1, 3, 2).mean(axis=2)
    chosen = (scores[..., 1].sum(axis=1, keepdims=True) - scores[..., 1]).argmin(axis=0)
    accuracy, loss = scores[chosen, np.arange(len(chosen))].mean(axis=0)
    print(f"Nested: {accuracy:.1f}%, log loss {loss:.2f}; chosen {[grid[n] for n in chosen]}")
    low, middle, high = np.quantile(scores[..., 0].mean(axis=1), [0, 0.5, 1])
    print(f"All {len(grid)} settings: {low:.1f} to {high:.1f}%, median {middle:.1f}")


def main(suites):
    mne.set_log_level("error")
    for suite in suites:
        if suite not in SUITES:
            {"pooled": few_trials, "stream": stream, "nested": nested}[suite]()
            continue
        load, models = SUITES[suite]
        splits = list(load())
        print(f"\n{suite}: {len(splits)} splits, {sum(len(s[3]) for s in splits)} test epochs\n")
        print("| Model | Accuracy, % | 95% interval | Log loss | By split |\n|---|---|---|---|---|")
        for name, model in models.items():
            right, losses = zip(*(evaluate(model, *split) for split in splits), strict=True)
            each, pooled = 100 * np.array([r.mean() for r in right]), np.concatenate(right)
            low, high = binomtest(pooled.sum(), len(pooled)).proportion_ci(method="wilson")
            print(
                f"| {name} | {each.mean():.1f} | {100 * low:.0f}–{100 * high:.0f} "
                f"| {np.concatenate(losses).mean():.2f} "
                f"| {', '.join(f'{value:.1f}' for value in each) if len(each) == 3 else ''} |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or [*SUITES, "pooled", "stream", "nested"])
