"""What a signal is, by its name and unit. Tables and formats such as EDF say no more than that."""

import fnmatch
import re
import unicodedata
from collections.abc import Mapping, Sequence

from jaxssm.io._names import loosely, some

VOLTAGES = ("eeg", "eog", "ecg", "emg", "seeg", "ecog", "dbs", "auxiliary")
NOT_CHANNELS = ("time", "counter", "text", "constant", "skip")

TIME = re.compile(
    r"(elapsed[ _]?)?"
    r"(t|times?|time[ _]?stamps?|date[ _]?time|date|sec|seconds?|ms|zeit|temps|tiempo)"
    r"([ _]*[(\[]?(in )?(?P<unit>s|secs?|seconds?|ms|msec|milliseconds?|[uµμ]s|formatted)[)\]]?)?",
    re.IGNORECASE,
)
_INDEX = re.compile(r"(sample[ _]?)?(index|idx|n|no\.?|number|#|samples?|row|unnamed: 0)", re.I)
_SITE = r"(fp|af|fc|ft|cp|tp|po|[fcptoinam])(z|\d\d?)h?"
_ELECTRODE = re.compile(
    rf"(eeg[ _:-]*)?{_SITE}([ _:-]*({_SITE}|ref|le|avg?|ar|car))?|exg channel \d+"
)
_UNIT = re.compile(r"\s*[(（\[]([^()\[\]]+)[)）\]]$|[ _]([uµμmn]V)$")
_NO_VOLTAGE = re.compile(
    r"px|pixels?|[cm]?m|(milli)?met(er|re)s?|deg(rees?)?|rad(ians?)?|°[cf]?|%|g|n|bpm|[uµμ]s|hz"
    r"|k?(ohms?|ω)|lux|mmhg|.+/s.{0,2}"
)

# The first role that has one of a name's words is the name's role.
_WORDS = {
    "time": r"timestamps?|time stamps?|unix|epoch time|lsl time|millis|micros",
    "skip": r"not used|unused|marker (index|type)|interpolated|raw cq",
    "counter": r"counter|(packet|package|sample|frame) (num|number|no|id|count|index)|seq|sequence",
    "stim": r"markers?|marks?|trig|triggers?|stim|stimulus|status|events?|labels?|sti|ttl|elements"
    r"|annotations?|class",
    "battery": r"batt?|battery",
    "contact quality": r"cq|eq|hsi|quality|impedances?|imp|head band on|horseshoe|is good"
    r"|poor signal|validation|rssi|signal strength",
    "band power": r"pow|power|psd|pm|attention|meditation|(delta|theta|alpha|beta|gamma) [a-z]+"
    r"|[a-z]+( \d+)? (delta|theta|alpha|beta|gamma)",
    "eog": r"[vhlr]?eog[a-z]?|[lr]oc|^e [12] ([ma] [12]|fpz)$",
    "ecg": r"e[ck]g[a-z]*",
    "emg": r"emg[a-z]*|chin|legs?|submental",
    "eye tracker": r"gaze[a-z]*|pupil[a-z]*|fixation|saccade|eye ?(track|pos|open|lid|link)[a-z]*"
    r"|diameter|validity|confidence|vergence"
    r"|([fblr]?pog[a-z]*|por|dia|[lr]p([dsv]|c[xy]|mm))(?! \d)",
    "motion": r"acc[xyz]?|accel[a-z]*|gyr[a-z]*|mot|motion|magnetometer|mag [xyz]|imu|quat[a-z]*"
    r"|yaw|pitch|roll|mouse|cursor|joystick|force|torque|velocity|speed|angle|distance|rotation",
    "auxiliary": r"aux[a-z]*|bip \d+|dc \d+|erg|analog|digital",
    "other": r"resp[a-z]*|sp ?[o0] ?2|sp 02|sa ?o ?2|plet[a-z]*|ppg|optics|pulse|hr|heart rate|bpm"
    r"|temp|temperature|gsr[a-z]*|eda|photic|light|sound|snor[a-z]*|mic|phono|hypnogram|[a-z]*flow|thor[a-z]*"
    r"|abd[a-z]*|chest|nasal|cannula|position|body|pressure|co 2|other"
    r"|conductance|hb[ort]|audio|photodiode|rating|([xyz]?pos[xyz]?|[a-z]{2,} [xyz]|sc[lr])(?! \d)",
}
_PATTERNS = {role: re.compile(rf"\b({words})\b") for role, words in _WORDS.items()}
_CHOICES = (*VOLTAGES[:-1], "misc", "marker", "stim", "time", "skip")


def is_electrode(name: str) -> bool:
    return bool(_ELECTRODE.fullmatch(loosely(_UNIT.sub("", name))))


def role_by_name(name: str) -> str | None:
    """None if the name says nothing."""
    return _role_by_words(name) or ("other" if is_no_voltage(unit_in(name)) else None)


def is_no_voltage(unit: str) -> bool:
    return bool(_NO_VOLTAGE.fullmatch(unit.strip().lower()))


def _role_by_words(name: str) -> str | None:
    if is_electrode(name):
        return "eeg"
    if TIME.fullmatch(name) or _INDEX.fullmatch(name):
        return "time" if TIME.fullmatch(name) else "counter"
    name = re.sub(r"^eeg[ ._-]?", "", _UNIT.sub("", name), flags=re.IGNORECASE)
    spellings = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name), name]
    texts = [" ".join(re.findall(r"[^\W\d_]+|\d+", each.lower())) for each in spellings]
    return next((r for r, words in _PATTERNS.items() if any(map(words.search, texts))), None)


def channel_type(role: str) -> str:
    """MNE's name for a role."""
    return role if role in (*VOLTAGES[:-1], "stim") else "misc"


def unit_in(name: str) -> str:
    """As in "Cz (mV)"."""
    return ((found := _UNIT.search(name)) and (found[1] or found[2])) or ""


def volts_in(unit: str) -> float | None:
    """How many volts a unit is, in any spelling; None if it is no voltage."""
    text = unicodedata.normalize("NFKC", unit.replace("\x83\xca", "u").replace("\xc2", ""))
    found = re.fullmatch(r"(|[uμ]|micro|m|milli|n|nano) ?v(olts?)?", text.strip().lower())
    factors = {"": 1.0, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9}
    return factors.get(found[1], 1e-6) if found else None


def check_types(types: Mapping[str, str]) -> None:
    for role in types.values():
        if str(role).lower() not in _CHOICES:
            raise ValueError(f"{role!r} is no type of signal. Use one of {', '.join(_CHOICES)}.")


def overrides(types: Mapping[str, str], names: Sequence[object], source: object) -> dict[int, str]:
    """The roles that the user gave, by position. A key is a name, a pattern or a number."""
    texts = [name if isinstance(name, str) else "" for name in names]
    roles: dict[int, str] = {}
    for key, role in types.items():
        key = str(key)
        span = re.fullmatch(r"(\d+)(?:-(\d+))?", key)
        numbers = range(int(span[1]) - 1, int(span[2] or span[1])) if span else ()
        places = (
            [n for n, name in enumerate(texts) if name == key]
            or [n for n, name in enumerate(texts) if loosely(name) == loosely(key)]
            or [n for n in range(len(texts)) if n in numbers]
            or [n for n, name in enumerate(texts) if fnmatch.fnmatch(name.lower(), key.lower())]
        )
        if not places:
            raise ValueError(
                f"{source} has no signal {key!r}. Give a number from 1 to {len(texts)}, or a name "
                f"among {some([name for name in texts if name])}."
            )
        roles |= dict.fromkeys(places, role.lower().replace("marker", "stim"))
    return roles
