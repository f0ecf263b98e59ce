"""From fitted oscillators to the sources that a user sees."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from jaxssm.factorial import Source
from jaxssm.workflows.decomposition._rows import Rows
from jaxssm.workflows.decomposition.families._family import Task
from jaxssm.workflows.decomposition.families.aperiodic._births import Grown
from jaxssm.workflows.decomposition.families.aperiodic._separator import SpectralSeparator
from jaxssm.workflows.decomposition.families.aperiodic._whittle import Whittle, curves
from jaxssm.workflows.decomposition.prepare import (
    TREND_SECONDS,
    USUAL_SUPPLIES,
    Frame,
    seen_at,
    typical_sizes,
)

_ORDER = ("rhythm", "mains", "drift", "broadband")
_BROAD = 5  # Hz. A wider peak is a hump of the background that its curves could not follow.
_EDGE = 2.25  # Hz. A peak at the foot of the grid is the edge of a high-pass filter, or lies lower.
_SKIRT = 3  # Hz. A peak this near a hum comes from the hum's own swelling and fading.
_ALIKE = 0.985  # the cosine, against the background, from which two patterns are taken as one


def spectral_separator(model: Whittle, frame: Frame) -> SpectralSeparator:
    grid, peaks, sfreq = model.grid, model.peaks, model.spectra.sfreq
    spread = np.linalg.inv(model.unmixing)
    slowest = (spread * (model.weights @ curves(np.zeros(1)))[:, 0]) @ spread.T
    null = np.eye(len(frame.basis)) - frame.basis @ frame.basis.T
    return SpectralSeparator(
        scale=frame.scale,
        mixing=frame.basis @ model.patterns,
        noise_cov=frame.basis @ slowest @ frame.basis.T + null * np.mean(np.diag(slowest)),
        projection=np.eye(len(peaks)),
        drifts=grid.kinds[peaks] == "drift",
        horizon=round(TREND_SECONDS * sfreq),
        unmixing=model.unmixing @ frame.basis.T,
        weights=model.weights,
        frequencies=grid.frequencies[peaks],
        widths=grid.widths[peaks],
        sfreq=sfreq,
    )


def spectral_sources(
    grown: Grown, separator: SpectralSeparator, task: Task
) -> tuple[Rows, np.ndarray, tuple[Source, ...]]:
    """Rhythms come first, led by those that are both large and clear.

    A hum whose phase differs by channel takes several oscillators, and so does a rhythm whose peak
    has another shape than theirs. Each such group is shown as one source: its main component.
    Beside the rows come each one's weights on the oscillators, and all that were ever born.
    """
    model, grid, peaks = grown.model, grown.model.grid, grown.model.peaks
    recording, scale = task.recording, separator.scale
    parts, evidence = (
        separator.separate(recording, task.screening) if task.courses else None,
        model.evidence,
    )
    kinds, lines = kinds_of(model)
    sizes = (scale / typical_sizes(scale, recording.types)) ** 2 @ separator.mixing**2

    def place(members: np.ndarray) -> tuple[float, ...]:
        leader = members[evidence[members].argmax()]
        # By evidence alone, steady muscle would lead; by size alone, an amplifier's noise.
        worth = sizes[members].sum() * evidence[members].sum()
        return _ORDER.index(kinds[leader]), lines[leader], -worth

    groups = sorted(groups_of(model, kinds, lines), key=place)
    combination, mixing = (
        np.zeros((len(groups), len(peaks))),
        np.zeros((len(scale), len(groups))),
    )
    for n, members in enumerate(groups):
        cov = np.eye(len(members)) if parts is None else np.cov(parts[members], ddof=0)
        patterns = separator.mixing[:, members]
        values, vectors = np.linalg.eigh(patterns @ np.atleast_2d(cov) @ patterns.T)
        main, size = vectors[:, -1], np.sqrt(max(values[-1], 1e-300))
        main = main * np.sign(main[np.abs(main * scale).argmax()])
        combination[n, members], mixing[:, n] = main @ patterns / size, main * size * scale
    leaders = np.array([members[evidence[members].argmax()] for members in groups], int)
    shares = model.spectra.counts / model.spectra.counts.sum()
    errors = shares / model.spectra.of_smooth(np.ones(len(model.spectra.fine))) @ model.errors
    born, none = [*peaks[leaders], *grown.pruned], np.zeros((0, len(recording.bad)))
    rows = Rows(
        sources=none if parts is None else csr_array(combination) @ parts,
        mixing=mixing,
        kinds=kinds[leaders].tolist(),
        frequencies=grid.frequencies[peaks[leaders]],
        bandwidths=grid.widths[peaks[leaders]],
        source_sd=np.sqrt(combination**2 @ errors),
        evidence=np.array([evidence[members].sum() for members in groups]),
        origins=np.arange(len(groups)),
    )
    shapes = zip(grid.frequencies[born].tolist(), grid.widths[born].tolist(), strict=True)
    proposed = (Source([round(f, 3)], dynamics="oscillator", bandwidth=w) for f, w in shapes)
    return rows, combination, tuple(proposed)


def kinds_of(model: Whittle) -> tuple[np.ndarray, np.ndarray]:
    """Each oscillator's kind, and the harmonic that it belongs to if it is a hum."""
    grid = model.grid
    pitch, width, kinds, lines = (
        each[model.peaks] for each in (grid.frequencies, grid.widths, grid.kinds, grid.lines)
    )
    false = (kinds == "mains") & ~np.isin(lines, _true_lines(model))
    kinds, lines = np.where(false, "rhythm", kinds), np.where(false, 0, lines)
    vague = (kinds == "rhythm") & ((width > _BROAD) | (pitch < _EDGE))
    kinds = np.where(vague, "broadband", kinds)
    for line in {line for line in lines if line and not model.spectra.lines[line]}:
        skirt = (np.abs(pitch - line) <= _SKIRT) & (kinds == "rhythm")
        kinds[skirt], lines[skirt] = "mains", line
    return kinds, lines


def _true_lines(model: Whittle) -> list[float]:
    """A recording has one supply. Its lines are those that hold a narrow peak close to them."""
    grid, sfreq, supplies = model.grid, model.spectra.sfreq, model.spectra.supplies
    lines, evidence = grid.lines[model.peaks], model.evidence
    own = [np.isin(lines, [seen_at(k * x, sfreq) for k in range(1, 11)]) for x in supplies]
    direct = np.array([not model.spectra.lines.get(line, True) for line in lines], bool)
    # At 16.7 Hz, say, a line among the rhythms is the fundamental and no mere alias.
    telling = direct | np.isin(lines, [seen_at(x, sfreq) for x in supplies if x < sfreq / 2])
    present = {int(np.argmax([evidence[members & telling].sum() for members in own]))}
    if supplies[0] not in USUAL_SUPPLIES:  # A railway's hum comes on top of the building's.
        present.add(0)
    chosen = np.any([own[n] for n in present], axis=0)
    # At 250 Hz, the line at 50 Hz is only an alias if the supply is 60 Hz.
    direct &= np.any(
        [np.abs(lines / supplies[n] - np.rint(lines / supplies[n])) < 1e-3 for n in present], axis=0
    )
    close = np.abs(grid.frequencies[model.peaks] - lines) < 0.5
    return lines[chosen & close & (direct | (grid.widths[model.peaks] < 0.05))].tolist()


def groups_of(model: Whittle, kind: np.ndarray, line: np.ndarray) -> list[np.ndarray]:
    pitch, width = model.grid.frequencies[model.peaks], model.grid.widths[model.peaks]
    bins = np.abs(model.spectra.frequencies - pitch[:, None]).argmin(axis=1)
    white = (model.unmixing @ model.patterns).T / np.sqrt(model.background[bins])
    white /= np.linalg.norm(white, axis=1, keepdims=True)
    touching = np.abs(pitch[:, None] - pitch) <= np.maximum((width[:, None] + width) / 2, 0.6)
    alike = (
        touching
        & (np.abs(white @ white.T) > np.where(kind == "drift", 0.9999, _ALIKE))
        & (kind[:, None] == kind)
    )
    same = np.where(line > 0, line[:, None] == line, alike)
    count, labels = csgraph.connected_components(same, directed=False)
    return [np.flatnonzero(labels == n) for n in range(count)]
