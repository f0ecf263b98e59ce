"""Who was recorded and when, in the two fields of 80 characters that EDF+ has for that."""

import datetime
import re
import unicodedata

import mne

from jaxssm.io._edf_header import DATE, MONTHS
from jaxssm.io.recordings import origin_of
from jaxssm.numerics import warn

_WIDTH = 80
_FIRST_YEAR, _LONGEST_CODE = 1970, 72  # for EDFlib, on which many viewers are built
_UNKNOWN = datetime.date(1985, 1, 1)


def is_early(start: datetime.datetime | None) -> bool:
    """Whether strict readers would refuse this date in EDF+. They take it in plain EDF."""
    return start is not None and start.year < _FIRST_YEAR


def identity(raw: mne.io.BaseRaw, start: datetime.datetime | None, plain: bool) -> dict[str, str]:
    """The fields of the source if that was EDF, unless the subject has been changed since."""
    header, subject = origin_of(raw).header, dict(raw.info.get("subject_info") or {})
    if header.get("subject") == subject:
        patient, notes = header["patient"].split(), header["recording"].split()
        if not re.match(rf"\S+ [MFX] (X|{DATE}) \S", " ".join(patient)):  # Plain EDF has free text.
            patient = [header["patient"], "", "", ""]
        plus = notes[:1] == ["Startdate"] and len(notes) >= 5
        notes = notes[2:] if plus else ["", "", header["recording"]]
    else:
        patient = _patient(subject)
        notes = ["", raw.info["experimenter"], (raw.info["device_info"] or {}).get("type")]
    notes = [note for note in notes if not re.fullmatch(f"started_{DATE}", note or "")]
    day = start.date() if start and start.date() != _UNKNOWN else None
    if is_early(start) and not plain:
        warn(
            f"Annotations and fractions of a second need EDF+, where strict readers refuse a date "
            f"before {_FIRST_YEAR}. So {day} is kept as a remark in the header, which only jaxssm "
            "reads. Write .fif or .vhdr for other programs."
        )
        notes.insert(3, f"started_{_date(day)}")
        day = None
    return {
        "patient": _field(patient, 4, "patient"),
        "recording": _field(["Startdate", _date(day), *notes], 5, "recording"),
        "date": f"{day if day and not plain else _UNKNOWN:%d.%m.%y}",
        "time": f"{start or datetime.time():%H.%M.%S}",
    }


def in_ascii(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text.replace("ß", "ss").replace("°", "deg"))
    return re.sub(r"[^ -~]", "", plain.replace("\u03bc", "u")).strip()


def _patient(subject: dict) -> list[str]:
    name = " ".join(filter(None, (subject.get(f"{x}_name") for x in ("first", "middle", "last"))))
    sex = {1: "M", 2: "F"}.get(subject.get("sex", 0), "X")
    more = [f"{key}={subject[key]}" for key in ("height", "weight", "hand") if subject.get(key)]
    return [subject.get("his_id", ""), sex, _date(subject.get("birthday")), name, *more]


def _field(texts: list[str], required: int, name: str) -> str:
    """Words are given up from the end until it fits, but the required ones leave an X."""
    words = [in_ascii(text or "").replace(" ", "_") or "X" for text in texts]
    whole, words[0] = " ".join(words), words[0][:_LONGEST_CODE]
    for n in reversed(range(len(words))):
        if (over := len(" ".join(words)) - _WIDTH) > 0:
            short = "" if n >= required or re.fullmatch(DATE, words[n]) else words[n][:-over]
            words[n : n + 1] = [short or "X"] * (n < required)
    if (kept := " ".join(words)) != whole or not "".join(filter(None, texts)).isascii():
        warn(f"EDF has {_WIDTH} ASCII characters to identify the {name}, so it reads {kept!r}.")
    return kept


def _date(day: datetime.date | None) -> str:
    return f"{day.day:02}-{MONTHS[day.month - 1]}-{day.year:04}" if day else "X"
