"""The header of an EDF or BDF file, field by field."""

import contextlib
import datetime
import re
from collections.abc import Mapping, Sequence
from typing import BinaryIO

_FILE = {"version": 8, "patient": 80, "recording": 80, "date": 8, "time": 8, "size": 8}
_FILE |= {"kind": 44, "records": 8, "duration": 8, "signals": 4}
_SIGNAL = {"label": 16, "sensor": 80, "unit": 8, "low": 8, "high": 8, "least": 8, "most": 8}
_SIGNAL |= {"filters": 80, "samples": 8, "spare": 32}

ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
DATE = rf"(\d\d)-({'|'.join(MONTHS)})-(\d{{4}})"


def read_header(file: BinaryIO) -> tuple[dict[str, str], list[dict[str, str]]]:
    """The file's fields, and each signal's."""

    def read(size: int) -> str:
        return file.read(size).decode("latin-1").split("\0")[0].strip(" ")

    fields = {name: read(size) for name, size in _FILE.items()}
    count = range(int(fields["signals"]))
    columns = {name: [read(size) for _ in count] for name, size in _SIGNAL.items()}
    return fields, [{name: texts[n] for name, texts in columns.items()} for n in count]


def limits_of(signal: Mapping[str, str]) -> list[float]:
    """The physical ones, and the digital ones."""
    return [float(signal[field].replace(",", ".")) for field in ("low", "high", "least", "most")]


def start_in(fields: Mapping[str, str]) -> datetime.datetime | None:
    """None for a date that is invalid, or stands for an unknown one."""
    date, time = (list(map(int, re.findall(r"\d+", fields[name]))) for name in ("date", "time"))
    with contextlib.suppress(ValueError):
        if full := re.search(rf"(?:^STARTDATE | STARTED_){DATE}", fields["recording"].upper()):
            day, month, year = int(full[1]), MONTHS.index(full[2]) + 1, int(full[3])
        else:
            day, month, year = date
            year += 1900 if year >= 85 else 2000
        hour, minute, second = time
        if (year, month, day, *time) != (1985, 1, 1, 0, 0, 0):
            return datetime.datetime(year, month, day, hour, minute, second, tzinfo=datetime.UTC)
    return None


def header_bytes(fields: Mapping[str, object], signals: Sequence[Mapping[str, object]]) -> bytes:
    fields = {**fields, "size": 256 * (len(signals) + 1), "signals": len(signals)}
    cells = [(fields[name], size) for name, size in _FILE.items()]
    cells += [(signal.get(name, ""), size) for name, size in _SIGNAL.items() for signal in signals]
    return "".join(str(value)[:size].ljust(size) for value, size in cells).encode("latin-1")
