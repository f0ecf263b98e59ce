"""Writing a table, with its text kept as text."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

_FORMULA = re.compile(r"[\s\ufeff]*[=+\-@＝＋－＠\t\r]")
_NEGATIVE = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A spreadsheet may also start a cell after these, by its locale, and whatever the quotes.
_INSIDE = re.compile(r"(?<=[;\t\r\n])(?=[=@]|[+-]\w*[(|])")


def write_table(table: pd.DataFrame, path: Path, float_format: str = "%.9g") -> None:
    """Write CSV or TSV. Text that a spreadsheet would run as a formula gets an apostrophe."""
    table = table.apply(lambda cells: cells if cells.dtype.kind in "biuf" else cells.map(_escape))
    sep = "\t" if path.suffix.lower() == ".tsv" else ","
    plain = all(kind == np.float64 for kind in table.dtypes) and table.notna().all(axis=None)
    shown = table.rename(columns=_escape)[: 0 if plain else None]
    shown.to_csv(path, sep=sep, index=False, float_format=float_format, lineterminator="\n")
    if plain:  # NumPy writes numbers four times as fast.
        with path.open("a", newline="\n") as file:
            np.savetxt(file, table.to_numpy(), float_format, sep)


def _escape(value: object) -> object:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, str) or _NEGATIVE.fullmatch(value):
        return value
    text = _INSIDE.sub("'", re.sub(r"\r\n?", "\n", value))  # A lone return would not be quoted.
    return f"'{text}" if _FORMULA.match(value) else text


def unescape(text: str) -> str:
    text = re.sub(r"(?<=[;\t\n])'(?=[=@+-])", "", text) if "'" in text else text
    return text[1:] if text.startswith("'") and _FORMULA.match(text[1:]) else text
