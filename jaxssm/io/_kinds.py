"""What a channel is, by its name. Tables and formats such as EDF say no more than that."""

import re

_TRIGGER = re.compile(r"(markers?|triggers?|stim|status|events?|labels?|sti ?\d+)( channel)?", re.I)
_PREFIXES = {
    "eog": r"[vh]?eog|[lr]oc\b",
    "ecg": r"e[ck]g",
    "emg": r"emg",
    "misc": r"acc|gyr|resp|sp[o0]2|sao2|pleth|pulse|temp|gsr|aux|bip\d|photic|dc\d",
}


def kind_of(name: str) -> str:
    """One of MNE's channel types."""
    name = re.sub(r"^eeg[ _-]?", "", name, flags=re.IGNORECASE)
    if _TRIGGER.fullmatch(name):
        return "stim"
    return next((kind for kind, start in _PREFIXES.items() if re.match(start, name, re.I)), "eeg")
