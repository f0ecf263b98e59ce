"""Do stated uncertainties hold? `python -m benchmarks uncertainty [beats|rhythm|sources|dcm]`.

The first two are simulation-based calibration. The others use data that the fitted model did not
make, and `sources` reads the folder that JAXSSM_DATA names.
"""

import dataclasses
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import Predictive
from scipy import signal, stats

import jaxssm
from benchmarks import data_folder
from jaxssm import bcg, simulate

NINETY = stats.norm.ppf(0.95)


def show_ranks(name: str, truth: np.ndarray, draws: np.ndarray) -> None:
    """`draws` has 99 for each truth."""
    ties = np.random.default_rng(0).integers(np.sum(draws == truth[:, None], axis=1) + 1)
    ranks = np.sum(draws < truth[:, None], axis=1) + ties
    uniform = stats.chisquare(np.bincount(ranks // 10, minlength=10)).pvalue
    inside = np.mean((ranks >= 5) & (ranks < 95))
    print(f"  {name:18} p(uniform ranks) {uniform:.3f}, 90% limits cover {inside:.1%}", flush=True)


def beats(repeats: int = 400, sfreq: int = 32, steps: int = 128) -> None:
    """With the oversampled scores that `detect_beats` uses in place of the model's likelihood."""
    lag, prior = np.arange(2 * sfreq) / sfreq, bcg.Renewal(0.8, 20.0)
    wave = 1.6 * np.sin(8 * np.pi * lag) * np.exp(-(((lag - 0.25) / 0.1) ** 2))
    template = bcg.Template(jnp.array(wave), jnp.ones(len(lag)))
    made = Predictive(bcg.beat_model, num_samples=repeats)(
        jax.random.key(0), template, prior, sfreq, steps, 12
    )

    def fit(key: jax.Array, y: jax.Array) -> jax.Array:
        scores = bcg.IntervalScores.of(template, y, 4 * sfreq, oversampling=4)
        start = prior.sample(key, steps / sfreq, 12)
        sizes = {"chains": 1, "warmup": 20, "draws": 99, "sweeps": 400}
        return bcg.sample_beats(key, start, prior, steps / sfreq, scores, **sizes).times[0]

    fine = signal.resample(np.asarray(made["y"]), 4 * steps, axis=1)
    drawn = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(1), repeats), fine)
    print(f"beat_model: {repeats} signals from the prior")
    for name, measure in {
        "count": lambda x: np.isfinite(x).sum(axis=-1),
        "first beat": lambda x: x[..., 0],
        "second interval": lambda x: x[..., 2] - x[..., 1],
    }.items():
        show_ranks(name, measure(np.asarray(made["times"])), measure(np.asarray(drawn)))


def rhythm(repeats: int = 200, count: int = 32) -> None:
    phase = 1.3 * np.arange(count)
    given = (
        np.full(count, 2.0),
        np.sqrt(2) * np.column_stack([np.sin(phase), np.cos(phase)]),
        np.arange(count) > 0,
    )
    made = Predictive(bcg.rhythm_model, num_samples=repeats)(jax.random.key(0), *given)
    keys = jax.random.split(jax.random.key(1), repeats)
    fits = [
        bcg.sample_rhythm(key, x, *given, chains=1, draws=495)
        for key, x in zip(keys, made["measured"], strict=True)
    ]
    drawn = {name: np.array([fit[name][0, ::5] for fit in fits]) for name in fits[0]}
    print(f"rhythm_model: {repeats} series from the prior")
    for name, measure in {
        "an interval": lambda x: x["beats"][..., 10] - x["beats"][..., 9],
        "RMSSD": lambda x: np.sqrt(np.mean(np.diff(x["beats"], 2) ** 2, axis=-1)),
        "coupling": lambda x: x["coupling"][..., 0],
        "spread": lambda x: x["spread"],
        "jitter": lambda x: x["jitter"],
    }.items():
        show_ranks(name, np.asarray(measure(made)), measure(drawn))


def covered(
    found: jaxssm.Decomposition, course: np.ndarray, pattern: np.ndarray
) -> tuple[float, float]:
    """The best match's correlation, and how often its 90% band holds the truth on its scale."""
    correlations = np.abs(np.corrcoef(course, found.sources)[0, 1:])
    n, inner = correlations.argmax(), slice(500, -500)
    truth = course * (pattern @ found.mixing[:, n]) / np.sum(found.mixing[:, n] ** 2)
    errors = (truth - found.sources[n])[inner]
    return correlations[n], np.mean(np.abs(errors - errors.mean()) < NINETY * found.source_sd[n])


def sources() -> None:
    print("source_sd: mean correlation, and the share of samples within the 90% band (least, most)")
    rows: dict[str, list] = {}
    for seed in range(3):
        truth = simulate.eeg(60, seed=seed)
        found = jaxssm.decompose(truth.data, truth.sfreq)
        own = [covered(found, truth.sources[n], truth.mixing[:, n]) for n in range(2, 6)]
        rows.setdefault("the model's own rhythms", []).extend(own)
    with np.load(data_folder() / "artefacts/cases.npz") as cases:
        backgrounds = cases["backgrounds"][:, ::4].astype(float)
    rng = np.random.default_rng(0)
    for background in backgrounds:
        for frequency in (6, 17, 31):
            band = signal.butter(3, (frequency - 1, frequency + 1), "band", fs=160, output="sos")
            near = np.cov(signal.sosfiltfilt(band, background))
            pattern = np.linalg.cholesky(near) @ rng.normal(size=len(near))
            steady = signal.sosfilt(band, rng.normal(size=background.shape[1]))
            swell = np.clip(np.sin(np.arange(len(steady)) / 90), 0, None)
            for name, course in {"steady": steady, "in bursts": steady * swell}.items():
                course = (
                    course / course.std() * np.sqrt(6 / (pattern @ np.linalg.solve(near, pattern)))
                )
                found = jaxssm.decompose(background + np.outer(pattern, course), 160)
                label = f"filtered noise in real EEG, {name}"
                rows.setdefault(label, []).append(covered(found, course, pattern))
    for name, pairs in rows.items():
        correlation, share = np.transpose(pairs)
        extremes = f"({share.min():.0%}, {share.max():.0%})"
        print(f"  {name:42}{correlation.mean():.2f}  {share.mean():.0%} {extremes}")


def dcm(subjects: int = 30) -> None:
    print("DCM: the share of true entries of A, B and C within the 90% limits")
    for made, fitted, carry in (
        ("spm", "spm", 0),
        ("full", "full", 0),
        ("full", "spm", 0),
        ("full", "full", 0.5),
    ):
        group = simulate.fmri_groups((subjects // 2,) * 2, snr=1e9, integrator=made, seed=1)
        rng, inside = np.random.default_rng(0), []
        for n, study in enumerate(group.studies):
            noise = signal.lfilter(
                [np.sqrt(1 - carry**2)], [1, -carry], rng.normal(size=study.y.shape), axis=0
            )
            noisy = dataclasses.replace(study, y=study.y + study.y.std(axis=0) / 2 * noise)
            fit = jaxssm.fit_dcm(noisy, fitted, restarts=1)
            truth = jax.tree.map(lambda x, n=n: x[n], group.parameters)
            size = truth.A.size + truth.B.size + truth.C.size
            errors = np.abs(fit.mean - truth.flatten())[:size]
            inside.append(
                [errors < NINETY * sd[:size] for sd in (fit.table["sd"], np.diag(fit.cov) ** 0.5)]
            )
        ours, spms = np.mean(inside, axis=(0, 2))
        label = f"made by {made}, fitted by {fitted}, lag-one correlation {carry}"
        print(f"  {label}: {ours:.0%}, and {spms:.0%} by SPM's covariance", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (beats, rhythm, sources, dcm)}
    for name in sys.argv[1:] or parts:
        parts[name]()
