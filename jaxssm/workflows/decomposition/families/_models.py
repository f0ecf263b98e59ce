"""The family behind each value of `model=`."""

from jaxssm.workflows.decomposition.families._family import Family
from jaxssm.workflows.decomposition.families._separator import Separator
from jaxssm.workflows.decomposition.families.aperiodic import Aperiodic, SpectralSeparator
from jaxssm.workflows.decomposition.families.factors import Factors, Networks
from jaxssm.workflows.decomposition.families.linear import Linear

# NDFA's 30 units are those of Chiappa and Barber (2007).
_FAMILIES: dict[str, Family] = {
    "vb": Aperiodic(otherwise=Linear("vb", "variational Bayes")),
    "map": Linear("map", "joint MAP"),
    "ml": Linear("ml", "maximum likelihood"),
    "dfa": Factors(
        "Dynamical factor analysis: nonlinear dynamics in pairs of factors, linearly mixed",
        Networks(hidden=6, mixing_hidden=0, joint=False),
    ),
    "ndfa": Factors(
        "Nonlinear dynamical factor analysis. Patterns are the mixing's average slope.",
        Networks(hidden=30, mixing_hidden=30, joint=True),
    ),
}


def family_of(model: str) -> Family:
    if model not in (names := tuple(_FAMILIES)):
        raise ValueError(f"model must be one of {names}, got {model!r}.")
    return _FAMILIES[model]


def aperiodic_part(separator: Separator) -> SpectralSeparator | None:
    """What knows the background's spectra, if the fit has them."""
    return getattr(separator, "aperiodic", None)
