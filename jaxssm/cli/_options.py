"""The options of `decompose` and `clean`, and reading them."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    import mne

    from jaxssm.factorial import Source

File = Annotated[
    Path,
    typer.Argument(
        help="A recording: EDF, FIF, XDF, a device's CSV and others; or a study's folder."
    ),
]
Channels = Annotated[
    str | None,
    typer.Option(
        help="Names, types or indices, such as C3,C4 or eeg or 4-7. Default: EEG and MEG."
    ),
]
Start = Annotated[float | None, typer.Option(help="Fit from this second on.")]
Stop = Annotated[float | None, typer.Option(help="Fit up to this second.")]
Resample = Annotated[float | None, typer.Option(help="Fit at this lower rate, in Hz.")]
Sources = Annotated[
    str, typer.Option(help="auto, or a list such as 0.5x4,10+11,order7: Hz or an order, x a count.")
]
Dynamics = Annotated[
    Literal["free", "oscillator", "fixed"], typer.Option(help="The dynamics of listed sources.")
]
Model = Annotated[
    Literal["vb", "map", "ml", "dfa", "ndfa"],
    typer.Option(
        help="The factorial model by variational Bayes, joint MAP or maximum likelihood; or "
        "dynamical factor analysis, with linear or nonlinear mixing."
    ),
]
Background = Annotated[
    Literal["auto", "white", "colored"],
    typer.Option(
        help="The noise's spectrum. Use colored for listed sources on EEG, but not for DFA."
    ),
]
LineFreq = Annotated[
    float | None,
    typer.Option(metavar="HZ", help="The frequency of the hum. Default: 50, 60 or the file's own."),
]
Strength = Annotated[
    float | None,
    typer.Option(help="Above 1 more is removed, and more of the brain with it. Default: 1."),
]
Restarts = Annotated[int, typer.Option(min=1, help="How many starts to try.")]
MaxIterations = Annotated[int, typer.Option(min=1, help="The most iterations.")]
Jobs = Annotated[
    int, typer.Option(min=1, metavar="N", help="How many recordings to work on at once.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Send the recordings to this Dask scheduler's workers."),
]

_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_SOURCE = re.compile(rf"(?:order(\d+)|({_NUMBER}(?:\+{_NUMBER})*))(?:x(\d{{1,4}}))?")


def for_recording(settings: dict[str, Any], raw: "mne.io.BaseRaw") -> dict[str, Any]:
    """The options of a fit, with `channels` read against this recording's names."""
    return settings | {"channels": read_channels(settings["channels"], raw.ch_names)}


def read_channels(text: str | None, names: list[str]) -> list[str] | None:
    from jaxssm.io import split_names

    if text is None:
        return None
    entries = []
    for entry in split_names([text], names):
        span = None if entry in names else re.fullmatch(r"(\d{1,5})-(\d{1,5})", entry)
        entries += [str(n) for n in range(int(span[1]), int(span[2]) + 1)] if span else [entry]
    return entries


def read_sources(text: str, dynamics: Any) -> "Literal['auto'] | list[Source]":
    from jaxssm.factorial import Source

    if text == "auto":
        return "auto"
    sources = []
    for entry in filter(None, map(str.strip, text.split(","))):
        if not (found := _SOURCE.fullmatch(entry.replace(" ", ""))):
            raise ValueError(
                f"--sources cannot read {entry!r}. Write auto, or entries such as 10, 10+11, 60x2 "
                "or order7, with commas between."
            )
        order, frequencies, count = found.groups()
        peaks = [] if order else [float(f) for f in frequencies.split("+")]
        source = Source(order=int(order)) if order else Source(peaks, dynamics=dynamics)
        sources += [source] * int(count or 1)
    return sources
