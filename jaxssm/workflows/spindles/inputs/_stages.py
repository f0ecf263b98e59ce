"""The names and numbers of sleep stages."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxssm.io import is_missing, tidy, to_number

Stage = str | int

USUAL = {0: "W", 1: "N1", 2: "N2", 3: "N3", 4: "R", -1: "?", -2: "?"}
DREAMS = {5: "W", 4: "R", 3: "N1", 2: "N2", 1: "N3", 0: "N3", -1: "?", -2: "?", -3: "?"}
_NAMED = {
    "W": r"(sleep)?(stage)?(w|wake|awake|wk)",
    "N1": r"(sleep)?(stagen?|n|s|nrem)1",
    "N2": r"(sleep)?(stagen?|n|s|nrem)2",
    "N3": r"(sleep)?(stagen?|n|s|nrem)[34]|sws",
    "R": r"(sleep)?(stage)?(r|rem)",
    "?": r"(sleep)?(stage)?\?|uns(cored)?|art([ei]fact)?|mt?|movement(time)?",
}


def to_stage(value: object) -> Stage | None:
    text = tidy(str(value))
    if is_missing(text) and text:
        return "?"
    if (number := to_number(text.replace(",", "."), ".")) is not None and number.is_integer():
        return int(number)
    text = re.sub(r"[\s_-]", "", text.lower())
    return next((name for name, pattern in _NAMED.items() if re.fullmatch(pattern, text)), None)


def required_stage(value: object, source: str) -> Stage:
    if (stage := to_stage(value)) is None:
        raise ValueError(
            f"{source} has the unknown stage {str(value)!r}. Use W, N1, N2, N3, R and ?, or whole "
            "numbers."
        )
    return stage


def wanted_stages(
    present: set[Stage], stages: Sequence[Stage] | None, numbering: Mapping[int, str]
) -> set[Stage]:
    """Every name and number that stands for `stages`, by default N2 and N3."""
    if not present:
        raise ValueError("The hypnogram holds no sleep stages. Check that it is the right one.")
    asked = ("N2", "N3") if stages is None else np.atleast_1d(stages)
    wanted = {required_stage(stage, "stages") for stage in asked}
    numbers = {stage for stage in present if isinstance(stage, int)}
    if all(isinstance(stage, int) for stage in wanted) and numbers:
        return wanted
    if odd := numbers - numbering.keys():
        raise ValueError(
            f"The hypnogram has the stage {max(odd)}, so it is not numbered 0 W, 1 N1, 2 N2, 3 N3, "
            "4 R. Give the numbers to search with --stages (stages= in Python): 2,3,4 for "
            "Rechtschaffen and Kales, or 0,1,2 for DREAMS."
        )
    wanted |= {numbering.get(stage, stage) for stage in wanted if isinstance(stage, int)}
    return wanted | {number for number, name in numbering.items() if name in wanted}
