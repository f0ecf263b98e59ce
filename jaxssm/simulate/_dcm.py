"""fMRI from known connectivity."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxssm import dcm
from jaxssm.dcm import Integrator

_BINS = 16  # in a scan
_BLOCKS = (5, 13)  # scans; the least, and one more than the most

# Two regions. The first input drives the first region and the second modulates the coupling,
# forwards in one group and backwards in the other.
_GROUPS = (
    {"A": [[0, -0.15], [0.3, 0]], "B": [[[0, 0], [0, 0]], [[0, 0.5], [0, 0]]]},
    {"A": [[0, 0.15], [0.1, 0]], "B": [[[0, 0], [0, -0.5]], [[0, 0], [0, 0]]]},
)
_DRIVE = [[0.7, 0], [0, 0.4]]
_DEVIATIONS = (0.04, 0.08, 0.1, 1 / 16, 1 / 16, 1 / 16)  # of each field, within a group


@dataclass(frozen=True, eq=False)
class SimulatedGroups:
    """Studies with their truth.

    Attributes:
        studies: one for each subject.
        parameters: the true ones, with the subjects along each field's first axis.
        labels: each subject's group.
    """

    studies: list[dcm.DCMStudy]
    parameters: dcm.Parameters
    labels: Int[np.ndarray, " subjects"]


def fmri(
    parameters: dcm.Parameters,
    u: Float[np.ndarray, "bins inputs"],
    tr: float = 2.0,
    *,
    scans: int | None = None,
    snr: float = 3.0,
    integrator: Integrator = "spm",
    seed: int = 0,
    name: str = "simulated",
) -> dcm.DCMStudy:
    """One subject, with the connections that are not zero switched on.

    Args:
        parameters: the truth.
        u: the inputs, in bins that together span the scans.
        tr: the seconds between scans.
        scans: how many. Default: one for each 16 bins.
        snr: each region's deviation over that of its white noise.
        integrator: "full" or "spm".
        seed: of the noise.
        name: the study's.

    Returns:
        The study, for `jaxssm.fit_dcm`.

    Raises:
        ValueError: if `snr` is not positive, or the dynamics explode.
    """
    if not snr > 0:
        raise ValueError(f"snr must be positive, got {snr}.")
    params = dcm.Parameters(*(np.asarray(field, float) for field in vars(parameters).values()))  # type: ignore[arg-type]
    u = np.asarray(u, float).reshape(len(u), -1)
    delays = np.full(len(params.A), tr / 2)
    design = dcm.Design.from_inputs(u, tr, scans or len(u) // _BINS, delays, integrator)
    with jax.enable_x64(True):
        signal = np.asarray(dcm.predict(params, dcm.pad_design(design)))
    if not np.all(np.abs(signal) < 100):
        raise ValueError(f"The dynamics of {name} explode. Weaken its connections or its inputs.")
    deviations = signal.std(axis=0)
    deviations[deviations == 0] = deviations.max()
    y = signal + deviations / snr * np.random.default_rng(seed).normal(size=signal.shape)
    a, b, c = (np.asarray(field) != 0 for field in (params.A, params.B, params.C))
    return dcm.DCMStudy(y, u, tr, a=a, b=b, c=c, rescale=False, name=name)


def fmri_groups(
    sizes: tuple[int, ...] = (20, 20),
    scans: int = 200,
    *,
    snr: float = 3.0,
    integrator: Integrator = "spm",
    seed: int = 0,
) -> SimulatedGroups:
    """One or two groups of subjects, which differ in the coupling of two regions.

    Every entry of A, B and C varies between subjects, as do the haemodynamics. Each subject has
    two inputs in blocks of its own, and is scanned every 2 s.

    Args:
        sizes: the number of subjects in each group.
        scans: for each subject.
        snr: each region's deviation over that of its white noise.
        integrator: "full" or "spm".
        seed: of every random choice.

    Returns:
        The studies, with their true parameters and groups.

    Raises:
        ValueError: unless `sizes` holds one or two positive numbers.

    References:
        Yao (2015), "Model-based algorithm development with focus on biosignal processing", thesis,
        University of Wuppertal, section 4.6.
    """
    if len(sizes) not in (1, 2) or min(sizes) < 1:
        raise ValueError(f"sizes must hold one or two positive numbers, got {sizes}.")
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    studies, truths = [], []
    for number, label in enumerate(labels, 1):
        means: list = [*_GROUPS[label].values(), _DRIVE, [0, 0], 0, 0]
        fields = [np.asarray(rng.normal(*pair)) for pair in zip(means, _DEVIATIONS, strict=True)]
        truths.append(dcm.Parameters(*fields))  # type: ignore[arg-type]
        u = np.column_stack([_blocks(rng, scans) for _ in range(2)])
        options = {"snr": snr, "integrator": integrator, "seed": rng.integers(2**32)}
        studies.append(fmri(truths[-1], u, name=f"sub-{number:02}", **options))  # type: ignore[arg-type]
    return SimulatedGroups(studies, jax.tree.map(lambda *x: np.stack(x), *truths), labels)


def _blocks(rng: np.random.Generator, scans: int) -> np.ndarray:
    levels = np.repeat(np.arange(scans) % 2, rng.integers(*_BLOCKS, scans))
    return np.repeat(levels[:scans], _BINS).astype(float)
