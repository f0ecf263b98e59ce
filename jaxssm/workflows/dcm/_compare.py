"""Comparison of models by their free energy."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxssm.dcm import DCMStudy
from jaxssm.workflows.dcm._result import DCMFit


def compare_dcm(fits: Sequence[DCMFit] | Mapping[str, DCMFit]) -> pd.DataFrame:
    """Models of the same data, best first, with their probabilities if all were as likely before.

    Args:
        fits: by name, or named by their studies.

    Returns:
        A row for each `model`, with its `free_energy`, its `probability`, the share of variance
            `explained`, and the `difference`, which is the log Bayes factor against the best. Below
            −3 that is strong evidence.

    Raises:
        ValueError: if there is no fit, or the fits differ in their data, confounds or scheme.
    """
    if isinstance(fits, Mapping):
        names, fits = list(fits), list(fits.values())
    else:
        names = [fit.study.name or f"model {n + 1}" for n, fit in enumerate(fits)]
    if not fits:
        raise ValueError("There is nothing to compare. Give two fits or more.")
    for name, fit in zip(names, fits, strict=True):
        if not same_data(fit.study, fits[0].study):
            raise ValueError(
                f"{name} and {names[0]} differ in their data or confounds, so their free energies "
                "do not compare. Give models of one subject's series."
            )
        if fit.scheme != fits[0].scheme:
            raise ValueError(f"{name} and {names[0]} differ in their scheme. Fit both with one.")
    values = np.array([fit.free_energy for fit in fits])
    table = pd.DataFrame(
        {
            "model": names,
            "free_energy": values,
            "difference": values - values.max(),
            "probability": special.softmax(values),
            "explained": [fit.explained for fit in fits],
        }
    )
    return table.sort_values("free_energy", ascending=False, ignore_index=True)


def same_data(one: DCMStudy, other: DCMStudy) -> bool:
    if one.y.shape != other.y.shape or one.confounds.shape != other.confounds.shape:
        return False
    prepared = [study.scale * (study.y - study.y.mean(axis=0)) for study in (one, other)]
    return np.allclose(*prepared) and np.allclose(one.confounds, other.confounds)
