"""The names that users give to channels, labels and files."""

import collections
import os
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from pathlib import Path

from jaxssm.numerics import warn


def loosely(name: str) -> str:
    """EDF files pad names with dots, differ in case, and write "EEG Cz-REF" for Cz."""
    return re.sub(r"^eeg +(?=[a-z])|-ref$", "", bare_name(name).strip(". ").lower())


def bare_name(name: str) -> str:
    """Emotiv and Mind Monitor put a word before an electrode's name, and people a unit after."""
    name = re.sub(r"(?<=\w)(\s*[(（\[](?i:[uµμmn]?V)[)）\]]|[ _][uµμmn]V)$", "", name)
    return re.sub(r"^(eeg\.|raw[_ ])(?=[a-z]{1,3}(\d|z\b))", "", name, flags=re.IGNORECASE)


def choose_part(sizes: Mapping[str, float], wanted: str | None, noun: str, path: Path) -> str:
    """The named sheet, stream or variable, or else the largest."""
    if wanted is not None and wanted not in sizes:
        raise ValueError(f"{path} has no {noun} {wanted!r}. Choose among {some(list(sizes))}.")
    chosen = wanted or max(sizes, key=sizes.__getitem__)
    rivals = [name for name, size in sizes.items() if name != chosen and 4 * size > sizes[chosen]]
    if rivals and wanted is None:
        warn(
            f"{path.name}: read the {noun} {chosen!r}, and not {some(rivals)}. Choose another "
            "with --part (part= in Python)."
        )
    return chosen


def split_names(given: Sequence[str], known: Container[str] = ()) -> list[str]:
    """Names are separated by commas, unless the whole text is a `known` name."""
    parts = [[text] if text in known else map(str.strip, text.split(",")) for text in given]
    return list(dict.fromkeys(name for names in parts for name in names if name))


def spell_channels(names: Sequence[str], among: Sequence[str], source: str) -> list[str]:
    """The recording's own spelling of each name."""
    spellings = {loosely(name): name for name in among}
    if missing := [name for name in names if loosely(name) not in spellings]:
        raise ValueError(
            f"{source} has no channel {some(missing)}. It has {some(among)}: choose among those, "
            "or rename them."
        )
    return [name if name in among else spellings[loosely(name)] for name in names]


def some(names: Sequence[str], most: int = 12) -> str:
    """A list for a message."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


def folder_names(files: Sequence[Path], reserved: Iterable[str] = ()) -> list[str]:
    """Each file's stem; where stems clash, as in sub-01/DCM.mat, with as much more as it takes."""
    paths = [Path(os.path.abspath(file)) for file in files]
    if twice := [path for path, count in collections.Counter(paths).items() if count > 1]:
        raise ValueError(f"{twice[0]} was given twice. Give each file once.")
    root = os.path.commonpath([path.parent for path in paths])
    choices = []
    for number, path in enumerate(paths):
        whole = "_".join(path.relative_to(root).parts)
        options = path.stem, whole.removesuffix(path.suffix), whole, f"{whole}_{number}"
        choices.append([option.lstrip(".") or "_" for option in options])
    names = [options[0] for options in choices]
    for level in (1, 2, 3):
        counts = collections.Counter(name.casefold() for name in (*names, *reserved))
        pairs = zip(names, choices, strict=True)
        names = [name if counts[name.casefold()] == 1 else other[level] for name, other in pairs]
    return names
