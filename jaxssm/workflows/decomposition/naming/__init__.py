"""What kind a source is: one rule for each kind."""

from jaxssm.workflows.decomposition.naming._kinds import KINDS as KINDS
from jaxssm.workflows.decomposition.naming._peaks import Peak as Peak
from jaxssm.workflows.decomposition.naming._peaks import as_measured as as_measured
from jaxssm.workflows.decomposition.naming._peaks import measure as measure
from jaxssm.workflows.decomposition.naming._peaks import peak_of as peak_of

__all__: list[str] = []
