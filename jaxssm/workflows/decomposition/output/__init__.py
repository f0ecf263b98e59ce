"""The figures, the page and the folder. Import this late: cleaning alone needs none of it."""

from jaxssm.workflows.decomposition.output._figures import (
    label_of,
    plot_bound,
    plot_cleaning,
    plot_sources,
)
from jaxssm.workflows.decomposition.output._folder import FILES, write_folder
from jaxssm.workflows.decomposition.output._page import make_page, notebook_view
from jaxssm.workflows.decomposition.output._study import study_page
from jaxssm.workflows.decomposition.output._tables import annotation_table, repair_table
