"""The models that start from a list of sources: the factorial one in time, and DFA.

They are fitted to pieces of the time series, and each then finds its sources in any recording.
"""

from jaxssm.workflows.listed._convert import nearest_model, separator_from
from jaxssm.workflows.listed._separator import Separator
from jaxssm.workflows.listed._task import Screened, SteadyFit, Task
from jaxssm.workflows.listed.factors import check_factors, factor_states, fit_factors
from jaxssm.workflows.listed.linear import fit_linear
