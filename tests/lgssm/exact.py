"""Durbin and Koopman's smoother in 80 digits, for models that defeat a dense Gaussian."""

import decimal
from types import SimpleNamespace

import numpy as np

NAMES = "initial_mean", "initial_cov", "transition", "transition_cov", "emission", "emission_cov"


def _long(array):
    return np.frompyfunc(decimal.Decimal, 1, 1)(np.asarray(array, float))


def smooth(model, y):
    """Of a constant model with a diagonal `emission_cov`, one channel at a time."""
    with decimal.localcontext(prec=80):
        mean, cov, move, noise, views, errors = (_long(getattr(model, name)) for name in NAMES)
        identity, kept, total = _long(np.eye(len(mean))), [], 0
        for row in _long(y):
            kept.append((mean, cov, seen := []))
            for value, view, error in zip(row, views, np.diag(errors), strict=True):
                spread, miss = view @ cov @ view + error, value - view @ mean
                gain = cov @ view / spread
                seen.append((view, spread, miss, identity - np.outer(gain, view)))
                mean, cov = mean + gain * miss, cov - np.outer(gain, gain) * spread
                total -= (spread.ln() + miss**2 / spread) / 2
            seen.append(cov)
            mean, cov = move @ mean, move @ cov @ move.T + noise

        pull, curve, found = 0 * mean, 0 * cov, []
        for before, prior, (*seen, filtered) in reversed(kept):
            cross = filtered @ move.T @ (identity - curve @ cov)
            pull, curve, cov = move.T @ pull, move.T @ curve @ move, prior
            for view, spread, miss, rest in reversed(seen):
                pull = view * miss / spread + rest.T @ pull
                curve = np.outer(view, view) / spread + rest.T @ curve @ rest
            found.append((before + cov @ pull, cov - cov @ curve @ cov, cross))
    means, covs, crosses = (np.array(part, float)[::-1] for part in zip(*found, strict=True))
    total = float(total) - np.size(y) * np.log(2 * np.pi) / 2
    return SimpleNamespace(means=means, covs=covs, cross_covs=crosses[:-1], log_likelihood=total)
