"""What is said of a source, whichever model found it."""

from jaxssm.workflows.sources._peaks import (
    Peak,
    as_measured,
    measure,
    peak_of,
    share_in_place,
    welch,
)
from jaxssm.workflows.sources._rows import PRUNED_BELOW, Rows, place_of, unit_factors
