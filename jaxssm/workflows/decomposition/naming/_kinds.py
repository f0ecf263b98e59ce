"""All kinds of source. A new one is a module that defines a `Kind`, and an entry here."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxssm.switching import Offer
from jaxssm.workflows.decomposition.naming._candidate import NAMED_FROM, Candidate, Searched
from jaxssm.workflows.decomposition.naming._eye import EYE
from jaxssm.workflows.decomposition.naming._heart import HEART
from jaxssm.workflows.decomposition.naming._muscle import MUSCLE
from jaxssm.workflows.decomposition.naming._peaks import BROADBAND, DRIFT, MAINS, RHYTHM
from jaxssm.workflows.decomposition.naming._transient import TRANSIENT

_STEADY = DRIFT, RHYTHM, MAINS, BROADBAND
_SWITCHING = EYE, MUSCLE, HEART, TRANSIENT  # The first whose rule holds names a source.

SWITCHING = tuple(kind.name for kind in _SWITCHING)
KINDS = (*(kind.name for kind in _STEADY), *SWITCHING)
REPORTED = (*_SWITCHING, RHYTHM, MAINS, DRIFT, BROADBAND)  # in the report's order

# What one word stands for where sources are chosen.
GROUPS = dict.fromkeys(("artefacts", "artifacts"), (MAINS.name, *SWITCHING))


class Named(NamedTuple):
    offer: Offer
    kind: str
    confidence: float


def name_offers(searched: Searched, offers: Sequence[Offer]) -> list[Named]:
    """The offers that a rule names. The rest are taken for brain, and stay in the background."""
    candidates, named = [Candidate(searched, offer) for offer in offers], []
    for candidate in candidates:
        for kind in _SWITCHING:
            if kind.rule and (score := kind.rule(candidate, candidates)) >= NAMED_FROM:
                named.append(Named(candidate.offer, kind.name, score))
                break
    return named
