"""The header of an EDF or BDF file, field by field."""

from collections.abc import Mapping, Sequence
from typing import BinaryIO

_FILE = {"version": 8, "patient": 80, "recording": 80, "date": 8, "time": 8, "size": 8}
_FILE |= {"kind": 44, "records": 8, "duration": 8, "signals": 4}
_SIGNAL = {"label": 16, "sensor": 80, "unit": 8, "low": 8, "high": 8, "least": 8, "most": 8}
_SIGNAL |= {"filters": 80, "samples": 8, "spare": 32}

ANNOTATIONS = ("EDF Annotations", "BDF Annotations")


def read_header(file: BinaryIO) -> tuple[dict[str, str], list[dict[str, str]]]:
    """The file's fields, and each signal's."""

    def read(size: int) -> str:
        return file.read(size).decode("latin-1").split("\0")[0].strip(" ")

    fields = {name: read(size) for name, size in _FILE.items()}
    count = range(int(fields["signals"]))
    columns = {name: [read(size) for _ in count] for name, size in _SIGNAL.items()}
    return fields, [{name: texts[n] for name, texts in columns.items()} for n in count]


def header_bytes(fields: Mapping[str, object], signals: Sequence[Mapping[str, object]]) -> bytes:
    fields = {**fields, "size": 256 * (len(signals) + 1), "signals": len(signals)}
    cells = [(fields[name], size) for name, size in _FILE.items()]
    cells += [(signal.get(name, ""), size) for name, size in _SIGNAL.items() for signal in signals]
    return "".join(str(value)[:size].ljust(size) for value, size in cells).encode("latin-1")
