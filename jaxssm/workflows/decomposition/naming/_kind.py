"""What must be said of a kind of source."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxssm.workflows.decomposition.naming._candidate import Candidate


class Kind(NamedTuple):
    """A kind with a `rule` is looked for among the sources that come and go.

    The rule gets one candidate, and all of them. It returns a confidence from 0 to 1.
    """

    name: str  # in tables, and in `remove=`
    heading: str  # in the report, above `description`
    description: str
    rule: Callable[[Candidate, Sequence[Candidate]], float] | None = None
