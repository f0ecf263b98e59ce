"""Accuracy of the classifiers beside their peers.

JAXSSM_DATA=... python benchmarks/classify.py [imagery] [fingers] [tasks]
"""

import sys

import mne
import numpy as np
from classify_data import finger_taps, mental_tasks, motor_imagery
from mne.decoding import CSP
from pyriemann.classification import MDM
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy.stats import binomtest
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from jaxssm.classify import GenerativeICA, HMMClassifier, IOHMMClassifier, StateSpaceClassifier

SIGNAL_MODELS = {
    "CSP + LDA": make_pipeline(CSP(6), LinearDiscriminantAnalysis()),
    "MDM": make_pipeline(Covariances("oas"), MDM()),
    "Tangent space": make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression()),
} | {
    repr(model): model
    for model in (
        GenerativeICA(),
        GenerativeICA(shared_mixing=True),
        GenerativeICA(plain=True),
        GenerativeICA(plain=True, shared_mixing=True),
        GenerativeICA(finetune=0.01),
        GenerativeICA(ar_order=2),
        GenerativeICA(n_mixtures=2),
        StateSpaceClassifier(),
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
    "tasks": (mental_tasks, FRAME_MODELS),
}


def evaluate(model, X, y, test, truth):
    """For each test epoch, whether it was right, and the log loss."""
    model = clone(model).fit(X, y)
    probability = model.predict_proba(test)[model.classes_ == truth[:, None]]
    return model.predict(test) == truth, -np.log(np.maximum(probability, 1e-15))


def main(suites):
    mne.set_log_level("error")
    for suite in suites:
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
    main(sys.argv[1:] or SUITES)
