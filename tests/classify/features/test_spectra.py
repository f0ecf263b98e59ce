import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import spectrogram
from sklearn.pipeline import make_pipeline

import jaxssm
from jaxssm.classify import HMMClassifier, SlidingSpectra
from tests.classify.simulated import LABELS, as_epochs, rhythms

pytestmark = pytest.mark.usefixtures("quick_compile")

X = rhythms()


def test_it_equals_a_spectrogram_and_saves(tmp_path):
    SlidingSpectra(100).fit(X).save(tmp_path / "spectra")
    spectra = jaxssm.load(tmp_path / "spectra")
    frequencies, _, power = spectrogram(X, 100, "hann", 50, 25)
    assert_allclose(spectra.frequencies_, frequencies[4:16])
    assert_allclose(spectra.transform(X), np.log(power[:, :, 4:16]).reshape(40, 36, 5), atol=1e-4)


def test_a_pipeline_takes_epochs():
    spectra = SlidingSpectra(band=(8, 12), window=0.25, step=0.25)
    pipeline = make_pipeline(spectra, HMMClassifier(n_states=2))
    train, test = (as_epochs(rhythms(seed)[:, :1], ["C3"]) for seed in (0, 1))
    assert pipeline.fit(train, LABELS).score(test, LABELS) > 0.85


@pytest.mark.parametrize(
    ("spectra", "message"),
    [
        (SlidingSpectra(), "Pass sfreq="),
        (SlidingSpectra(100, band=(60, 70)), "holds none of the frequencies"),
        (SlidingSpectra(100, window=2), "shorter than the window"),
    ],
)
def test_mistakes_are_named(spectra, message):
    with pytest.raises(ValueError, match=message):
        spectra.fit(X)
