"""The names that users give to channels and labels."""

from collections.abc import Container, Sequence


def loosely(name: str) -> str:
    """EDF files pad names with dots, and differ in case."""
    return name.strip(". ").lower()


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
