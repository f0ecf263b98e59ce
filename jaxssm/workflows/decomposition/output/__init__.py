"""The page and the folder that show a decomposition."""

from jaxssm.workflows.decomposition.output._folder import FILES as FILES
from jaxssm.workflows.decomposition.output._folder import write_folder as write_folder
from jaxssm.workflows.decomposition.output._page import make_page as make_page

__all__: list[str] = []
