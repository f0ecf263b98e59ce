"""The frequencies at which a power supply may hum."""

USUAL_SUPPLIES = (50.0, 60.0)  # Hz
AMONG_RHYTHMS = 45.0  # Hz. A hum below this has to be told from the brain's own peaks.


def supplies_of(named: float | None, stated: float | None) -> tuple[float, ...]:
    """The one that the user `named`; or else the usual two, after any that the file `stated`."""
    if named is not None:
        return (float(named),)
    return tuple(dict.fromkeys((float(stated), *USUAL_SUPPLIES) if stated else USUAL_SUPPLIES))


def seen_at(frequency: float, sfreq: float) -> float:
    """Where sampling puts a frequency."""
    return abs((frequency + sfreq / 2) % sfreq - sfreq / 2)
