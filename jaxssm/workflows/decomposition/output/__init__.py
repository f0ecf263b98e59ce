"""The figures, the page and the folder. Import this late, since matplotlib loads slowly."""

from jaxssm.workflows.decomposition.output._figures import label_of as label_of
from jaxssm.workflows.decomposition.output._figures import plot_bound as plot_bound
from jaxssm.workflows.decomposition.output._figures import plot_cleaning as plot_cleaning
from jaxssm.workflows.decomposition.output._figures import plot_sources as plot_sources
from jaxssm.workflows.decomposition.output._folder import FILES as FILES
from jaxssm.workflows.decomposition.output._folder import write_folder as write_folder
from jaxssm.workflows.decomposition.output._page import make_page as make_page
from jaxssm.workflows.decomposition.output._page import notebook_view as notebook_view

__all__: list[str] = []
