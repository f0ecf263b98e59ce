"""Small simulated groups. All tests share their shapes, so that little compiles."""

import dataclasses
import functools

from jaxssm import simulate

CAPACITY = 3


@functools.cache
def groups():
    """Two groups of six, of whom the first subject has fewer scans than the rest."""
    truth = simulate.fmri_groups((6, 6), scans=80, snr=20, seed=50)
    first = truth.studies[0]
    short = {"y": first.y[:64], "u": first.u[: 64 * 16], "confounds": None}
    truth.studies[0] = dataclasses.replace(first, **short)
    return truth
