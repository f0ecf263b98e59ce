import numpy as np


def nearest(times, targets):
    return np.abs(times - np.asarray(targets)[:, None]).argmin(axis=1)


def interval_errors(found, reference):
    """For each of the ECG's intervals, its error or NaN if it is missed, and the one found."""
    following = found[np.minimum(np.searchsorted(found, reference - 0.1), len(found) - 1)]
    delayed = reference + np.median(following - reference)
    partner = nearest(found, delayed)
    close = np.abs(found[partner] - delayed) <= 0.25
    errors = np.diff(found[partner]) - np.diff(reference)
    return np.where(close[1:] & close[:-1] & (np.diff(partner) == 1), errors, np.nan), partner[:-1]
