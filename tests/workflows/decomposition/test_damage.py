"""Corrupt samples, and recordings that are cut to bits."""

import mne
import numpy as np
import pytest

import jaxssm
from jaxssm import simulate
from jaxssm.workflows.decomposition.prepare import extract

EEG = simulate.eeg(seconds=30, channels=6)


@pytest.mark.parametrize(
    ("value", "count"), [(1e30, 1), (-1e300, 1), (-9999, 20), (3.4e38, 1000), (1, 1)]
)
def test_wild_values_are_named_and_taken_as_missing(value, count):
    data = EEG.data.copy()
    data[2, 1000 : 1000 + count] = value
    with pytest.warns(UserWarning, match=r"too extreme.*'2' has \S+ at 4.000 s"):
        samples = extract(data, 250, range(6), slice(500, None)).samples
    np.testing.assert_array_equal(samples, np.where(data == value, np.nan, data)[:, 500:])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_a_large_artefact_is_no_wild_value(unit):
    data = EEG.data.copy()
    data[2, 1000:1010] += 0.05
    data[3, 3000:] += 0.4
    np.testing.assert_array_equal(extract(unit * data, 250, range(6)).samples, unit * data)


@pytest.mark.slow
def test_a_wild_value_spoils_no_other():
    data = EEG.data.copy()
    data[2, 1000] = 1e30
    with pytest.warns(UserWarning, match="too extreme|Estimated from the other"):
        change = jaxssm.clean(data, 250) - jaxssm.clean(EEG.data, 250)
    assert np.abs(change).max() < 0.2 * EEG.data.std()


@pytest.mark.parametrize("sources", ["auto", [[10]]])
@pytest.mark.parametrize("duration", [0, 0.02, 0.05])
def test_many_short_marks_are_named_as_the_cause(sources, duration):
    raw = EEG.to_raw().set_annotations(mne.Annotations(np.arange(500) * 0.06, duration, "BAD"))
    with pytest.raises(ValueError, match=r"^BAD marks and boundaries \(499\).*Delete the marks"):
        jaxssm.decompose(raw, sources=sources)


def test_so_are_dropouts_and_short_epochs():
    with pytest.raises(ValueError, match=r"^Missing or flat samples.* has 10,"):
        jaxssm.decompose(np.where(np.arange(7500) % 50 < 10, EEG.data, np.nan), 250)
    with pytest.raises(ValueError, match=r"^The epochs.*longer epochs"):
        jaxssm.decompose(EEG.data.reshape(6, -1, 15).swapaxes(0, 1), 250)
