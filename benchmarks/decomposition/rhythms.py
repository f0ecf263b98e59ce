"""Finding steady sources.

python -m benchmarks decomposition.rhythms [count|recovery|returns|stability|real|iteration]

It reads the recordings in the folder that JAXSSM_DATA names. The manual gives the protocols.
"""

import sys
import time
import warnings

import jax
import mne
import numpy as np
import pandas as pd
import scipy.linalg
import scipy.ndimage
import scipy.signal
from sklearn.decomposition import FastICA

import jaxssm
from benchmarks.cleaning.cases import DATA, SFREQ, as_raw, background, band_pass
from jaxssm import separation, simulate
from jaxssm.io import read_recording

PITCHES = (6, 17, 23, 31)


def covariance(x, low, high, sfreq=SFREQ):
    return np.cov(band_pass(x, low, high, sfreq))


def surrogate(real, rng):
    """Gaussian noise with two power laws, and the real data's patterns at low and high rates."""
    frequencies, total = np.fft.rfftfreq(real.shape[1], 1 / SFREQ), 0
    for exponent, band in ((2.2, (1, 4)), (0.7, (30, 45))):
        white = np.fft.rfft(rng.standard_normal(real.shape))
        noise = np.fft.irfft(white * (1 + frequencies) ** (-exponent / 2))
        size = band_pass(noise, *band).std()
        total += np.linalg.cholesky(covariance(real, *band)) @ noise / size
    return total


def rhythm(x, pitch, ratio, rng, bursting):
    """A pattern and a course, `ratio` times the power of x in its band behind the best filter."""
    pole = np.exp((2j * pitch - 1.5) * np.pi / SFREQ)
    drive = rng.standard_normal((x.shape[1], 2)) @ [1, 1j]
    course = scipy.signal.lfilter([1], [1, -pole], drive).real
    if bursting:
        slow = scipy.ndimage.gaussian_filter1d(rng.standard_normal(len(course)), SFREQ / 2)
        course *= np.exp(0.5 * slow / slow.std())
    cov = covariance(x, pitch - 2, pitch + 2)
    pattern = np.linalg.cholesky(cov) @ rng.standard_normal(len(x))
    power = band_pass(course, pitch - 2, pitch + 2).var() * pattern @ np.linalg.solve(cov, pattern)
    return pattern, course * np.sqrt(ratio / power)


def count():
    rows = []
    for channels in (19, 64):
        for seed, planted in enumerate([0] * 10 + [1, 2, 3, 4]):
            rng = np.random.default_rng([channels, seed])
            real, names = background(seed % 3, channels)
            noise = surrogate(real, rng)
            pitches = rng.choice(PITCHES, planted, replace=False)
            x = noise + sum(np.outer(*rhythm(noise, f, 6, rng, False)) for f in pitches)
            found = jaxssm.decompose(as_raw(x, names)).kinds.count("rhythm")
            rows.append({"channels": channels, "planted": planted, "right": found == planted})
    print(pd.DataFrame(rows).groupby(["channels", "planted"]).right.agg(["sum", "count"]).T)


def ssd(x, pitch):
    """The spatial filter that favours the band over its flanks, and then the band."""
    flanks = covariance(x, pitch - 4, pitch - 2.5) + covariance(x, pitch + 2.5, pitch + 4)
    best = scipy.linalg.eigh(covariance(x, pitch - 2, pitch + 2), flanks)[1][:, -1]
    return band_pass(best @ x, pitch - 2, pitch + 2)[None]


def recovery():
    rows = []
    for channels in (4, 19, 64):
        for case, pitch in zip([0, 1, 2] * 4, np.repeat(PITCHES, 3), strict=True):
            real, names = background(case, channels)
            pattern, course = rhythm(real, pitch, 4, np.random.default_rng([case, pitch]), True)
            x = real + np.outer(pattern, course)
            estimates = {"jaxssm": jaxssm.decompose(as_raw(x, names)).sources, "SSD": ssd(x, pitch)}
            scores = {k: np.abs(np.corrcoef(course, v)[0, 1:]).max() for k, v in estimates.items()}
            rows.append({"channels": channels} | scores)
    print(
        "Correlation with the planted rhythm",
        pd.DataFrame(rows).groupby("channels").mean().round(3),
        sep="\n",
    )


def returns():
    """Between a minute of one motor-imagery run and a minute of another, on 19 channels."""
    returned = []
    for subject in range(1, 7):
        found = []
        for run in (4, 8):
            raw = read_recording(DATA / f"motor-imagery/S00{subject}R{run:02}.edf")
            mne.datasets.eegbci.standardize(raw)
            found.append(jaxssm.decompose(raw, channels=background(0, 19)[1], stop=60))
        (a, early), (b, late) = (
            (x.mixing[:, x.rhythms.source].T, x.rhythms.frequency.to_numpy()) for x in found
        )
        cosines = np.atleast_2d(np.corrcoef(a, b))[: len(a), len(a) :]
        alike = (np.abs(cosines) > 0.9) & (np.abs(early[:, None] - late) <= 1)
        returned += [*alike.any(axis=1), *alike.any(axis=0)]
    print(f"{sum(returned)} of {len(returned)} rhythms return in the other run.")


def stability():
    """The three strongest patterns of one half, each against its best match in the other."""

    def ours(raw, seed=0):
        found = jaxssm.decompose(raw, seed=seed)
        return found.mixing[:, np.array(found.kinds) == "rhythm"]

    def ica(raw, seed=0):
        x = band_pass(raw.get_data(), 1, 40, raw.info["sfreq"])
        model = FastICA(20, random_state=seed, max_iter=500).fit(x.T)
        alpha = band_pass(model.transform(x.T).T, 7, 14, raw.info["sfreq"]).var(axis=1)
        return model.mixing_[:, np.argsort(-alpha)]

    def match(a, b):
        return np.abs(np.corrcoef(a[:, :3].T, b.T)[:3, -b.shape[1] :]).max(axis=1).mean()

    rows = {}
    for name in ("eeg/S001R02.edf", "eeg/test_raw.set", "motor-imagery/S002R04.edf"):
        raw = read_recording(DATA / name)
        middle = raw.times[-1] / 2
        first, second = raw.copy().crop(0, middle), raw.copy().crop(middle)
        rows[name] = {}
        for label, method in (("jaxssm", ours), ("FastICA", ica)):
            patterns = method(first)
            rows[name][label, "halves"] = match(patterns, method(second))
            rows[name][label, "seeds"] = match(patterns, method(first, 1))
    print("Correlation of the main rhythms' patterns", pd.DataFrame(rows).T.round(2), sep="\n")


def real():
    for name in ("eeg/S001R02.edf", *(f"motor-imagery/S00{n}R04.edf" for n in range(1, 5))):
        table = jaxssm.decompose(DATA / name).table[:10]
        rows = table[table.kind == "rhythm"].itertuples()
        print(name, ", ".join(f"{row.frequency:.1f} {row.channel.strip('.')}" for row in rows))


def iteration():
    """From the difference between fits of 5 and of 25 iterations."""
    for seconds in (60, 3600):
        y, marks = simulate.eeg(seconds, channels=32).data.T, []
        with jax.enable_x64(True):
            start = separation.initialize(y, 250, switching=False)
            for most in (5, 25) * 2:
                began = time.perf_counter()
                fit = separation.fit(start, y, max_iterations=most, tolerance=0)
                marks.append((int(fit.iterations), time.perf_counter() - began))
        steps, spent = np.subtract(marks[3], marks[2])
        print(f"{seconds} s: {1e3 * spent / steps:.0f} ms an iteration")


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    experiments = {
        run.__name__: run for run in (count, recovery, returns, stability, real, iteration)
    }
    for name in sys.argv[1:] or experiments:
        experiments[name]()
