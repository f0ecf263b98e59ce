"""Putting the rules together."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxssm.switching import Offer
from jaxssm.workflows.decomposition.naming._eye import blinks, by_shape, eye
from jaxssm.workflows.decomposition.naming._muscle import muscle
from jaxssm.workflows.decomposition.naming._suspect import NAMED_FROM, Scene, Suspect
from jaxssm.workflows.decomposition.naming._transient import transient

_RULES = {"eye": eye, "muscle": muscle, "transient": transient}  # The first that holds names it.


class Verdict(NamedTuple):
    offer: Offer
    kind: str
    confidence: float


def name_offers(scene: Scene, offers: Sequence[Offer]) -> list[Verdict]:
    """The offers that a rule names. The rest are taken for brain, and stay in the background."""
    suspects = [Suspect(scene, offer) for offer in offers]
    # A head has one pair of lids. Of those that only look like blinks, the busiest are the blinks.
    alike = [s for s in suspects if s.offer.pace == "slow" and by_shape(s) >= NAMED_FROM]
    lids = max(alike, key=lambda suspect: blinks(suspect).number, default=None)
    verdicts = []
    for suspect in suspects:
        scores = {kind: rule(suspect) for kind, rule in _RULES.items()}
        scores["eye"] = max(scores["eye"], by_shape(suspect) if suspect is lids else 0)
        if kind := next((kind for kind, score in scores.items() if score >= NAMED_FROM), None):
            verdicts.append(Verdict(suspect.offer, kind, scores[kind]))
    return verdicts
