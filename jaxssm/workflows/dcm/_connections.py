"""Connections as text: "V1 -> V5", "Photic -> V1", or "Motion: V1 -> V5"."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special, stats

from jaxssm.dcm import DCMStudy


def masks_of(
    connections: str | Sequence[str], regions: Sequence[str], conditions: Sequence[str], study: str
) -> tuple[dict[str, np.ndarray], list[str], list[str]]:
    """The masks a, b and c, and the regions and conditions that they use."""
    if isinstance(connections, str):
        connections = re.split("[,;\n]", connections)
    count = len(regions)
    a, b = np.zeros((count, count), bool), np.zeros((count, count, len(conditions)), bool)
    c = np.zeros((count, len(conditions)), bool)
    # Names may hold any character, so text is looked up and not parsed.
    known: dict[str, list] = {}
    for (i, target), (j, source) in itertools.product(enumerate(regions), repeat=2):
        known[_key(f"{source}->{target}")] = [(a, (i, j))]
        for k, condition in enumerate(conditions):
            known[_key(f"{condition}:{source}->{target}")] = [(a, (i, j)), (b, (i, j, k))]
            known[_key(f"{condition}->{target}")] = [(c, (i, k))]
    if both := set(regions) & set(conditions):
        raise ValueError(f"In {study}, {min(both)!r} is a region and a trial type. Rename one.")
    for text in filter(str.strip, connections):
        if _key(text) not in known:
            raise ValueError(
                f"In {study}, cannot read the connection {text.strip()!r}. Write 'REGION -> "
                "REGION', 'TYPE -> REGION' or 'TYPE: REGION -> REGION', with regions from "
                f"{list(regions)} and trial types from {list(conditions)}."
            )
        for mask, place in known[_key(text)]:
            mask[place] = True
    if not c.any():
        raise ValueError(f"In {study}, nothing drives a region. Add a 'TYPE -> REGION'.")
    nodes = np.flatnonzero(a.any(axis=0) | a.any(axis=1) | c.any(axis=1)).tolist()
    used = np.flatnonzero(b.any(axis=(0, 1)) | c.any(axis=0)).tolist()
    masks = {
        "a": a[np.ix_(nodes, nodes)],
        "b": b[np.ix_(nodes, nodes, used)],
        "c": c[np.ix_(nodes, used)],
    }
    return masks, [regions[n] for n in nodes], [conditions[k] for k in used]


def _key(text: str) -> str:
    return re.sub(r"\s*(->|:)\s*", r"\1", text.replace("→", "->").strip())


def free_entries(study: DCMStudy) -> np.ndarray:
    """Which of the flattened parameters are estimated."""
    haemodynamics = np.ones(len(study.regions) + 2, bool)
    return np.r_[study.a.ravel(), study.b.ravel(), study.c.ravel(), haemodynamics]


def parameter_table(study: DCMStudy, mean: np.ndarray, variance: np.ndarray) -> pd.DataFrame:
    """A row for each estimated parameter, from the flattened means and variances."""
    pairs = list(itertools.product(study.regions, repeat=2))
    rows = [
        *(("A", source, target, "") for target, source in pairs),
        *(("B", source, target, u) for target, source in pairs for u in study.inputs),
        *(("C", "", target, u) for target in study.regions for u in study.inputs),
        *(("transit", "", target, "") for target in study.regions),
        *((name, "", "", "") for name in ("decay", "epsilon")),
    ]
    free = free_entries(study)
    table = pd.DataFrame(rows, columns=["parameter", "source", "target", "input"])[free]
    mean, sd = mean[free], np.sqrt(variance[free])
    margin = stats.norm.ppf(0.95) * sd
    probability = special.ndtr(np.abs(mean) / np.maximum(sd, np.finfo(float).tiny))
    columns = {"mean": mean, "sd": sd, "low": mean - margin, "high": mean + margin}
    return table.assign(**columns, probability=probability).reset_index(drop=True)
