"""What `decompose` returns."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxssm.io import output_file
from jaxssm.separation import KINDS
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._quality import fitted_quality
from jaxssm.workflows.decomposition._selection import Selection, entries_of, select
from jaxssm.workflows.decomposition._stream import LiveCleaner
from jaxssm.workflows.decomposition._subtraction import remove_sources, sources_in
from jaxssm.workflows.decomposition._summary import rhythm_table, summary_of
from jaxssm.workflows.decomposition._trials import trial_powers
from jaxssm.workflows.decomposition.prepare import Data, DataOrPath

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Decomposition(FittedSources):
    """The retained sources of a recording, which is about mixing @ sources plus offsets and noise.

    Attributes:
        sources: (sources, times), or (epochs, sources, times). Each has unit variance, unless the
            mixing was given. They are zero where no channel has data.
        mixing: (channels, sources), in the data's units.
        kinds: "drift", "rhythm", "mains", "line" or "broadband" for a source that is always there,
            and "eye", "muscle", "heart" or "transient" for one that comes and goes. The noise of
            the kind "electrode" has no source: see `bad_channels` and `annotations`.
        confidence: from 0 to 1, how clearly each source fits its kind. It is not a probability.
        frequencies: the peak of each source's spectrum, in Hz.
        bandwidths: the peak's full width at half power, in Hz.
        source_sd: the posterior standard deviation of a sample of each source, away from gaps.
        evidence: the nats that the fit would lose without each source, all else unchanged.
        proposed: the sources that the fit started from, or that it kept.
            DFA lists each band twice, for its pair.
        origins: for each retained source, its index in `proposed`.
        elbo: the objective after each iteration. With variational Bayes it is a lower bound on the
            log evidence.
        changes: the indices in `elbo` at which listed sources were pruned or merged.
        status: why the fit stopped.
        ch_names: the chosen channels. One that was left out as flat has zeros in `mixing`.
        sfreq: the rate of `sources`.
        used: True for the samples that the fit saw.
        settings: the options that were in force. `decompose(data, **settings)` repeats the fit.
        notes: what was left alone, and why.
    """

    def __repr__(self) -> str:
        counts = [f"{self.kinds.count(kind)} {kind}" for kind in KINDS if kind in self.kinds]
        return (
            f"<Decomposition of {len(self.ch_names)} channels: "
            f"{', '.join(counts) or 'no sources'}; {len(self.pruned)} pruned; {self.status!s}>"
        )

    def _repr_html_(self) -> str:
        from jaxssm.workflows.decomposition import output

        return output.notebook_view(self)

    @property
    def quality(self) -> dict[str, Any]:
        """How far the fitted recording can be trusted, once its artefacts are removed.

        It has the `verdict` ("good", "check" or "poor") and its `reason`, the `bad_channels`, the
        shares of time `repaired` and `unrepaired`, the share of power removed by kind and by band
        (`removed_eye`, `removed_alpha` and so on), and `blinks_per_minute`. A figure that was not
        measured is None.
        """
        return dict(fitted_quality(self))

    @property
    def rhythms(self) -> pd.DataFrame:
        """One row for each rhythm. It takes the default model and sources.

        It has the rhythm's index as a `source`, its `name` or "", its `frequency` in Hz, and its
        `power` above the background in dB, at its peak on its strongest `channel`. Those two have
        standard errors, `frequency_sd` and `power_sd`. Then come its `reliability`, its
        `burst_rate` a minute and its `burst_length` in seconds. With twelve or more placed
        electrodes, `x`, `y` and `z` give its dipole, in mm to the right, front and top of the
        centre of a head of radius 95 mm, and `fit` the share of the pattern that this explains.
        After a group's fit, `shared` is True for the rows that are the same rhythm in each subject.
        """
        return rhythm_table(self)

    @property
    def summary(self) -> dict[str, float | None]:
        """What papers report. A rhythm that was not found has None.

        It has the `alpha_peak` in Hz, with its 90% limits `alpha_peak_low` and `alpha_peak_high`;
        the aperiodic `exponent`, `offset` and `knee`, as medians over the channels; and four
        columns of `rhythms` for each name, as in `left_mu_frequency`, `left_mu_power`,
        `left_mu_burst_rate` and `left_mu_burst_length`.
        """
        return summary_of(self)

    def power(self, data: DataOrPath, *, sfreq: float | None = None) -> pd.DataFrame:
        """Each rhythm's power in each trial, to compare conditions.

        Args:
            data: as for `apply`. The trials are its epochs, or a Raw's annotations that have a
                duration. What is marked BAD does not count.
            sfreq: as for `apply`.

        Returns:
            A row for each `trial` and rhythm, with the trial's `condition`, the rhythm's `source`
            and `name`, and its `power` in dB above its mean in the fitted data.

        Raises:
            ValueError: if a Raw has no such annotations, and as `apply` does.
        """
        return trial_powers(self, data, sfreq)

    def transform(self, data: DataOrPath, *, sfreq: float | None = None) -> np.ndarray:
        """The same sources in other data. The arguments and errors are those of `apply`.

        Returns:
            The sources at the rate `self.sfreq`, with the axes of `self.sources`.
        """
        return sources_in(self, *self._locate(data, sfreq))

    def apply(
        self,
        data: DataOrPath,
        exclude: Selection = (),
        *,
        sfreq: float | None = None,
        repair_bads: bool = False,
    ) -> Data:
        """A copy of `data` less some sources. Each channel keeps its constant offset.

        If artefacts are among them, a stretch that cannot be repaired keeps its artefacts, and is
        named in a warning. In a Raw it is also marked "BAD_unrepaired".

        Args:
            data: the fitted data or new ones. Channels are matched by name, and the others pass
                through unchanged, as bad ones do. An array needs the fitted data's channel order.
            exclude: kinds of source, and indices of sources. "artefacts" (or "artifacts") stands
                for mains, eye, muscle, heart, transient and electrode. The last two also take the
                noise that has no source: that of movements, and of bad or loose electrodes.
            sfreq: an array's rate, if it is higher than that of the fitted data.
            repair_bads: whether "electrode" also estimates the EEG channels that are marked bad.

        Returns:
            The cleaned data, of the same type and shape; for a path, a Raw.

        Raises:
            ValueError: if `exclude` names an unknown kind or index, or the data do not match the
                fitted channels.

        Examples:
            >>> import jaxssm
            >>> from jaxssm import simulate
            >>> raw = simulate.eeg(seconds=20, channels=4).to_raw()
            >>> cleaned = jaxssm.decompose(raw).apply(raw, exclude=["drift", "mains"])
            >>> print(cleaned.get_data().std() < raw.get_data().std())
            True
        """
        return remove_sources(self, data, exclude, sfreq, repair_bads=repair_bads)

    def stream(self, exclude: Selection = "artefacts", delay: float = 0.2) -> LiveCleaner:
        """A filter that cleans new samples as they come, and tracks each rhythm's phase.

        Args:
            exclude: as for `apply`.
            delay: the seconds of look-ahead, by which the cleaned data are late. It may be 0.

        Returns:
            A filter that has seen no sample yet.

        Raises:
            ValueError: if `delay` is negative or too long, or the sampling rate is too low.

        Examples:
            >>> import jaxssm
            >>> from jaxssm import simulate
            >>> eeg = simulate.eeg(seconds=20, channels=4)
            >>> live = jaxssm.decompose(eeg.data, eeg.sfreq).stream("mains", delay=0.1)
            >>> live.push(eeg.data[:, :50]).shape
            (4, 50)
        """
        return LiveCleaner(self, entries_of(exclude), delay)

    def plot_sources(self, picks: Selection | None = None) -> "Figure":
        """Plot the time course, spectrum and pattern of sources.

        Args:
            picks: kinds of source, and indices of sources. By default, all.

        Returns:
            A matplotlib figure.

        Raises:
            ValueError: if no source is picked.
        """
        from jaxssm.workflows.decomposition import output

        chosen = list(range(len(self.kinds))) if picks is None else select(self.kinds, picks)
        return output.plot_sources(self, chosen)

    def plot_cleaning(self, data: DataOrPath, exclude: Selection = ("drift", "mains")) -> "Figure":
        """Traces and spectra of `data`, before and after `apply`.

        The arguments and errors are those of `apply`.

        Returns:
            A matplotlib figure.
        """
        from jaxssm.workflows.decomposition import output

        return output.plot_cleaning(self, data, self._select(exclude))

    def plot_bound(self) -> "Figure":
        """Plot `elbo`, the objective at each iteration.

        Returns:
            A matplotlib figure.
        """
        from jaxssm.workflows.decomposition import output

        return output.plot_bound(self)

    def report(
        self,
        path: str | os.PathLike[str],
        data: DataOrPath | None = None,
        *,
        title: str = "Decomposition",
        overwrite: bool = False,
    ) -> None:
        """Write one self-contained HTML page.

        Args:
            path: the file.
            data: a recording, whose cleaning the page then also shows.
            title: the page's heading.
            overwrite: whether to replace a file that exists.

        Raises:
            FileExistsError: if the file exists, and `overwrite` is False.
        """
        from jaxssm.workflows.decomposition import output

        with output_file(path, overwrite) as scratch:
            output.make_page(self, data, title).write(scratch)
