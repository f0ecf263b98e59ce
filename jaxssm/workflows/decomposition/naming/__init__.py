"""What kind a source is: one rule for each kind."""

from jaxssm.workflows.decomposition.naming._candidate import NAMED_FROM, Searched, robust_sd
from jaxssm.workflows.decomposition.naming._heart import FEWEST_BEATS, heart, regularity
from jaxssm.workflows.decomposition.naming._kinds import (
    GROUPS,
    KINDS,
    REPORTED,
    SWITCHING,
    Named,
    name_offers,
)
from jaxssm.workflows.decomposition.naming._peaks import (
    Peak,
    as_measured,
    measure,
    peak_of,
    share_in_place,
)
