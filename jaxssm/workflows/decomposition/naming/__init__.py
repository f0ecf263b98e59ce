"""What kind a source is: one rule for each kind."""

from jaxssm.workflows.decomposition.naming._heart import FEWEST_BEATS as FEWEST_BEATS
from jaxssm.workflows.decomposition.naming._heart import heart as heart
from jaxssm.workflows.decomposition.naming._heart import regularity as regularity
from jaxssm.workflows.decomposition.naming._kinds import GROUPS as GROUPS
from jaxssm.workflows.decomposition.naming._kinds import KINDS as KINDS
from jaxssm.workflows.decomposition.naming._kinds import SWITCHING as SWITCHING
from jaxssm.workflows.decomposition.naming._peaks import Peak as Peak
from jaxssm.workflows.decomposition.naming._peaks import as_measured as as_measured
from jaxssm.workflows.decomposition.naming._peaks import measure as measure
from jaxssm.workflows.decomposition.naming._peaks import peak_of as peak_of
from jaxssm.workflows.decomposition.naming._peaks import share_in_place as share_in_place
from jaxssm.workflows.decomposition.naming._suspect import NAMED_FROM as NAMED_FROM
from jaxssm.workflows.decomposition.naming._suspect import Scene as Scene
from jaxssm.workflows.decomposition.naming._suspect import robust_sd as robust_sd
from jaxssm.workflows.decomposition.naming._verdicts import Verdict as Verdict
from jaxssm.workflows.decomposition.naming._verdicts import name_offers as name_offers

__all__: list[str] = []
