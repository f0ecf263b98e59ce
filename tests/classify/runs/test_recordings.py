import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxssm.classify import RecordingClassifier
from tests.classify.simulated import LABELS, recording

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture(scope="module")
def model():
    return RecordingClassifier(["left", "right"], window=(0, 1.5)).fit([recording(0), recording(1)])


def test_channels_are_matched_by_name_and_cues_survive_a_crop(model):
    raw = recording(2, count=22).crop(3)
    table = model.predict(raw)
    assert_allclose(table["onset"], 1.5 * np.arange(20))
    assert np.mean(table["predicted"] == LABELS[:20]) > 0.9
    raw.reorder_channels(["C4", "C3", "Cz"]).rename_channels({"C3": "c3.."})
    assert_allclose(model.predict(raw)["p(left)"], table["p(left)"])


def test_bad_stretches_and_nan_cost_only_their_own_epochs(model):
    raw = recording(2, count=22)
    raw.annotations.append(3.5, 0.2, "BAD_blink")
    raw[0, 1000] = np.nan
    with pytest.warns(UserWarning, match="left out 2 of 22 epochs"):
        table = model.predict(raw)
    assert set(1.5 * np.arange(22)) - set(table["onset"]) == {3.0, 9.0}
    assert np.mean(table["predicted"] == table["annotation"]) > 0.9


def test_a_recording_without_cues_is_classified_window_by_window(model):
    table = model.predict(recording(2).set_annotations(None))
    assert_allclose(table["p(left)"], model.predict(recording(2))["p(left)"])
    assert set(table["annotation"]) == {""}


def test_an_epoch_across_the_joint_of_two_recordings_is_dropped_as_mne_drops_it(model):
    raw = mne.concatenate_raws([recording(2, count=22).crop(0, 5), recording(3, count=22)])
    events = mne.events_from_annotations(raw, verbose="error")[0]
    last = 1.5 - 1 / raw.info["sfreq"]
    kept = mne.Epochs(raw, events, None, 0, last, None, preload=True, verbose="error").events
    with pytest.warns(UserWarning, match="left out 1 of"):
        assert_allclose(model.predict(raw)["onset"] * raw.info["sfreq"], kept[:, 0])
