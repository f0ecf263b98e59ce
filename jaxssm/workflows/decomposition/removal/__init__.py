"""Taking sources out of data, all at once or chunk by chunk."""

from jaxssm.workflows.decomposition.removal._selection import (
    Selection,
    check_kinds,
    entries_of,
    select,
)
from jaxssm.workflows.decomposition.removal._stream import LiveCleaner
from jaxssm.workflows.decomposition.removal._subtraction import remove_sources, sources_in
