"""Files of each released format open and work. Each was made from the simulation named here."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxssm
from jaxssm import classify, simulate
from jaxssm.io import Saveable, read_saved
from jaxssm.io._saved import FORMAT
from tests.classify import simulated
from tests.classify.features.test_contrasts import Y, subject
from tests.promises.recordings import FITS
from tests.workflows.decomposition.common import waking_alpha
from tests.workflows.spindles.quick import f1, night

pytestmark = pytest.mark.usefixtures("quick_compile")

HERE = Path(__file__).parent


def load(name, version=1):
    return jaxssm.load(HERE / f"format-{version}" / f"{name}.safetensors")


def test_the_present_format_has_a_sample_of_each_kind():
    public = [getattr(package, name) for package in (jaxssm, classify) for name in package.__all__]
    kinds = {
        kind.__name__ for kind in public if inspect.isclass(kind) and issubclass(kind, Saveable)
    }
    assert {read_saved(file)[0] for file in (HERE / f"format-{FORMAT}").iterdir()} == kinds


@pytest.mark.parametrize("name", ["Decomposition", "Decomposition-dfa"])
def test_a_decomposition(name, tmp_path):
    found, truth = load(name), simulate.modulated_sinusoids(500)
    np.testing.assert_allclose(found.transform(truth.data), found.sources, atol=1e-3)
    assert truth.match(found.sources)[1].mean() > 0.85 and "rhythm" in set(found.table.kind)
    found.report(tmp_path / "report.html")
    rest = found.stream("rhythm", delay=0).push(truth.data)
    assert rest.std() < 0.7 * truth.data.std()  # The noise alone is 0.6 of it.
    with pytest.warns(UserWarning, match="Decompose the recording again"):
        np.testing.assert_array_equal(found.apply(truth.data, "artefacts"), truth.data)


def test_a_decomposition_with_artefacts():
    found, truth = load("Decomposition", 2), simulate.eeg(15, 125, channels=4, blinks=30)
    np.testing.assert_allclose(found.transform(truth.data), found.sources, atol=1e-3)
    assert {"rhythm", "mains", "eye"} <= set(found.kinds) and len(found.annotations)
    assert truth.match(found.sources)[1][-1] > 0.95 and len(found.background) == 4
    assert found.stream().push(truth.data).std() < truth.data.std()


@pytest.mark.slow
def test_factors_over_an_aperiodic_background():
    found = load("Decomposition-dfa", 2)
    np.testing.assert_allclose(found.transform(waking_alpha()), found.sources, atol=1e-3)
    assert {"rhythm", "mains"} <= set(found.kinds) and len(found.background) == 4


@pytest.mark.parametrize("version", range(2, FORMAT + 1))
def test_every_sample_opens(version):
    for file in (HERE / f"format-{version}").iterdir():
        assert type(jaxssm.load(file)).__name__ == file.stem.split("-")[0]


@pytest.mark.parametrize(
    ("name", "epochs"),
    [
        ("GenerativeICA", simulated.signals(1)),
        ("HMMClassifier", simulated.frames(1, ordered=True)),
        ("IOHMMClassifier", simulated.frames(1)),
        ("StateSpaceClassifier", simulated.rhythms(1)),
        ("LatticeClassifier", simulated.rhythms(1)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_classifier(name, epochs):
    assert load(name).score(epochs, simulated.LABELS) >= 0.9


def test_the_classifier_of_recordings_and_the_spectra():
    table = load("RecordingClassifier").predict(simulated.recording(2))
    assert np.mean(table["predicted"] == simulated.LABELS[:20]) > 0.9
    epochs = simulated.signals(1)
    fresh = classify.SlidingSpectra(100).fit(simulated.signals(0))
    np.testing.assert_allclose(load("SlidingSpectra").transform(epochs), fresh.transform(epochs))


def test_the_classifiers_of_format_5():
    assert load("FilterBankICA", 5).score(simulated.signals(1), simulated.LABELS) >= 0.9
    assert load("GenerativeICA", 5).score(simulated.rhythms(1), simulated.LABELS) >= 0.9


@pytest.mark.parametrize("version", [1, 5])
def test_a_spindle_detector(version):
    eeg, truth = night(seed=1)
    assert f1(load("SpindleDetector", version).detect(eeg, 100), truth) > 0.9


@pytest.mark.parametrize("name", ["marks", "seeds"])
def test_a_spindle_detector_of_format_4_gives_the_events_that_it_did(name):
    """With marks, the events came from a regression; without, from the hidden chain."""
    detector = jaxssm.load(HERE / f"format-4-spindles/{name}.safetensors")
    before = pd.read_csv(HERE / f"format-4-spindles/{name}.csv")
    events = detector.detect(eeg := simulate.sleep_eeg(300, 100, seed=1)[0], 100)
    # The chain's probabilities are means over draws, and other draws are now taken.
    pd.testing.assert_frame_equal(
        events.iloc[:, :3], before.iloc[:, :3], atol=1e-6 if name == "marks" else 0.08, rtol=0
    )
    detector.threshold = detector.threshold_ / 3
    assert detector.detect(eeg, 100)["duration"].sum() > events["duration"].sum()


def test_beats_and_components():
    beats, truth = load("Beats"), simulate.bcg(15, 50)
    rate = beats.rhythm().loc["heart rate", "estimate"]
    assert rate == pytest.approx(60 / np.diff(truth.beats).mean(), rel=0.03)
    assert np.all(beats.interval_sd < 0.02)
    assert np.corrcoef(load("BCGComponents").cardiac, truth.cardiac)[0, 1] > 0.9


def test_causal_models():
    truth = simulate.fmri_groups(sizes=(3, 3), scans=80, snr=30)
    fit, group = load("DCMFit"), load("DCMClusters")
    np.testing.assert_allclose(fit.study.y, truth.studies[0].y, atol=1e-6)
    assert fit.explained > 0.95 and jaxssm.compare_dcm([fit, fit]).probability[0] == 0.5
    np.testing.assert_allclose(group.A, truth.parameters.A, atol=0.25)
    assert group.assignments.cluster.tolist() == group.labels.tolist()


@pytest.mark.slow
def test_a_population():
    population = jaxssm.load(HERE / "format-2/Population.safetensors")
    model = classify.GenerativeICA(population=population).fit(subject(9)[:6], Y[:6])
    assert model.score(subject(9), Y) > 0.85


def check_removal(found, name, record):
    """The record holds what was removed from the first channel."""
    data = FITS[name][0]()
    for kind in set(found.kinds):
        removed = (data.get_data() - found.apply(data, kind).get_data())[..., 0, :]
        before = np.load(HERE / record)[f"{name} {kind}"]
        assert np.sum((removed - before) ** 2) < 0.01 * np.sum(before**2), kind


@pytest.mark.parametrize("name", FITS)
def test_a_fit_of_each_kind_removes_what_it_did(name):
    found = jaxssm.load(HERE / f"format-2-fits/{name}.safetensors")
    check_removal(found, name, "format-2-fits/removed.npz")


@pytest.mark.parametrize("name", ["restless", "listed"])
def test_a_fit_of_format_3_removes_what_it_did(name):
    check_removal(load(f"Decomposition-{name}", 3), name, "format-3-removed.npz")


def test_a_fit_of_format_4_removes_what_it_did_and_knows_its_rhythms():
    found = load("Decomposition-restless", 4)
    check_removal(found, "restless", "format-4-removed.npz")
    assert found.summary["alpha_peak"] == pytest.approx(10.25, abs=0.5)
