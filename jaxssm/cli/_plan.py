"""What `jaxssm clean` was asked to do with a recording, in a form that can go to a worker."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxssm.cli import _options as options
from jaxssm.cli._reading import Reader, load_saved

if TYPE_CHECKING:
    import mne

    from jaxssm import Decomposition


class Plan:
    """`steering` has the flags that steer a fit, with None for those that were not given."""

    def __init__(
        self,
        reader: Reader,
        remove: str,
        repair_bads: bool,
        saved: Path | None,
        steering: dict[str, Any],
    ) -> None:
        from jaxssm.workflows.decomposition import GROUPS, Options

        self.reader, self.remove, self.repair_bads = reader, remove, repair_bads
        self.saved, self.steering, self.exclude = saved, steering, _read_removal(remove)
        self.spelt = [each for entry in self.exclude for each in GROUPS.get(str(entry), [entry])]
        self.fits_whole = not (saved or any(map(steering.get, ("channels", "start", "stop"))))
        given = {key: x for key, x in steering.items() if x is not None and key != "dynamics"}
        sources = options.read_sources(steering["sources"] or "auto", steering["dynamics"])
        self._options = given | {"sources": sources, "channels": steering["channels"]}
        Options.of(self._options)  # A mistake in these is no fault of any one recording.

    def read(self, file: Path) -> "mne.io.BaseRaw":
        return self.reader.quietly(file, self.fits_whole)

    def fit(
        self, raw: "mne.io.BaseRaw", progress: Callable[[str], None], courses: bool = True
    ) -> "Decomposition":
        from jaxssm.workflows.decomposition import fit_to_clean

        if self.saved:
            return load_model(self.saved)
        chosen = options.for_recording(self._options, raw) | {"progress": progress}
        return fit_to_clean(raw, raw.info["sfreq"], self.exclude, courses, **chosen)


def load_model(path: Path) -> "Decomposition":
    import jaxssm

    return load_saved(path, jaxssm.Decomposition, "decompose")


def _read_removal(text: str) -> list[str | int]:
    from jaxssm.io import split_names
    from jaxssm.workflows.decomposition import GROUPS, KINDS

    entries = split_names([text])
    if not entries or not all(x.isdecimal() or x in (*KINDS, *GROUPS) for x in entries):
        raise ValueError(f"--remove takes artefacts, {', '.join(KINDS)} or numbers, got {text!r}.")
    return [int(entry) if entry.isdecimal() else entry for entry in entries]
