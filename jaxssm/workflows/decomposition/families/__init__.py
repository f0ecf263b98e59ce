"""The models, each of which is fitted to a recording and then finds its sources in any."""

from jaxssm.workflows.decomposition.families._family import SteadyFit, Task
from jaxssm.workflows.decomposition.families._models import aperiodic_part, family_of
from jaxssm.workflows.decomposition.families._separator import Separator, levels_of
