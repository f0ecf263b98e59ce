"""A separator from its saved state, and as the nearest `separation.Model`."""

from typing import Any

import numpy as np

from jaxssm import separation
from jaxssm.workflows.listed._separator import Separator
from jaxssm.workflows.listed._wiener import WienerSeparator
from jaxssm.workflows.listed.factors import FactorSeparator, WhitenedFactorSeparator
from jaxssm.workflows.listed.linear import LinearSeparator

_BY_FIELD: dict[str, type[Separator]] = {
    "transition": LinearSeparator,
    "whitener": WhitenedFactorSeparator,
    "taps": FactorSeparator,
    "unmixing": WienerSeparator,
}
_NARROWEST = 1e-3  # Hz


def separator_from(state: dict[str, Any]) -> Separator:
    return next(kind for field, kind in _BY_FIELD.items() if field in state).from_state(state)


def nearest_model(
    separator: Separator,
    combination: np.ndarray,
    sizes: np.ndarray,
    kinds: list[str],
    frequencies: np.ndarray,
    widths: np.ndarray,
    sfreq: float,
) -> tuple[separation.Model, np.ndarray]:
    """And each row's weights on its slots. The arguments after the separator describe the rows."""
    groups = np.array([{"mains": 0, "drift": 2}.get(kind, 1) for kind in kinds], int)
    mixing = separator.mixing
    if isinstance(separator, WienerSeparator):
        groups = groups[np.abs(combination).argmax(axis=0)] if len(groups) else groups
        frequencies, widths = separator.frequencies, separator.widths
    else:
        mixing, combination = mixing * sizes, np.diag(sizes)
        faster = separation.internal_rate(sfreq) / sfreq
        frequencies, widths = np.where(groups == 2, 0, frequencies * faster), widths * faster
    if aperiodic := getattr(separator, "aperiodic", None):
        unmixing, weights = aperiodic.unmixing, aperiodic.weights
    else:
        unmixing = np.linalg.inv(np.linalg.cholesky(separator.noise_cov))
        weights = np.ones((len(unmixing), 1))
    # Each group gets one spare slot, since there must be some.
    groups = np.append(groups, range(3))
    order = np.argsort(groups, kind="stable")
    mixing, combination, frequencies, widths = (
        np.pad(each, [(0, 0)] * (each.ndim - 1) + [(0, 3)])[..., order]
        for each in (mixing, combination, frequencies, widths)
    )
    peaks = groups[order], frequencies, np.maximum(widths, _NARROWEST)
    model = separation.of_oscillators(sfreq, separator.scale, unmixing, weights, mixing, *peaks)
    return model, combination
