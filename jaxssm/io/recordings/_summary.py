"""One line that says what a file was taken to hold."""

import mne

from jaxssm.io.recordings._kinds import channel_type
from jaxssm.io.recordings._origin import origin_of

_TITLES = {"stim": "markers", "mag": "MEG", "grad": "MEG", "skip": "unused", "slow": "slow signals"}
_LISTED = 4


def summary_of(raw: mne.io.BaseRaw) -> str:
    origin, rate = origin_of(raw), raw.info["sfreq"]
    roles = origin.roles
    if origin.layout is None:  # BIDS may have changed the types since the file was read.
        known, roles = {name: role for role in roles for name in roles[role]}, {}
        for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True):
            role = known[name] if name in known and channel_type(known[name]) == kind else kind
            roles.setdefault(_TITLES.get(role, role), []).append(name)
    parts = [f"{raw.n_times / rate:.1f} s at {rate:g} Hz {origin.rate_source}".strip()]
    for role in sorted(roles, key=lambda role: role not in ("eeg", "MEG")):
        names, title = roles[role], _TITLES.get(role, role)
        listing = ", ".join(names) if len(names) <= _LISTED else f"{names[0]} … {names[-1]}"
        if all(name.startswith("column ") for name in names) and names[1:]:
            listing = "columns " + listing.replace("column ", "")
        title = title.upper() if title in ("eeg", "eog", "ecg", "emg") else title
        if role == "eeg" and origin.layout:
            title += f" in {origin.units[raw.ch_names[raw.get_channel_types().index(role)]].name}"
        parts.append(f"{title}: {listing}" + f" ({len(names)})" * (len(names) > _LISTED))
    if raw.info["bads"]:
        parts.append(f"marked bad: {len(raw.info['bads'])}")
    events = sum(not text.startswith(("BAD", "EDGE")) for text in raw.annotations.description)
    if events:
        parts.append(f"events: {events}")
    if origin.layout and (lost := raw.n_times - (origin.layout.samples >= 0).sum()):
        parts.append(f"lost samples: {lost}")
    if origin.pauses:
        parts.append(f"pauses: {len(origin.pauses)}, the first at {min(origin.pauses) / rate:g} s")
    return "; ".join(parts)
