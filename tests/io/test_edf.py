"""Reading EDF files that edfio wrote."""

import datetime
import warnings

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxssm import io
from tests.io.common import eeg, marks_of, names_of, pause_at

X = eeg(768).T


def signal(label, values=X[0], unit="uV", seconds=6):
    return edfio.EdfSignal(values, len(values) / seconds, label=label, physical_dimension=unit)


def written(folder, signals, cues=(), change=lambda content: content):
    marks = [edfio.EdfAnnotation(onset, None, text) for onset, text in cues]
    edfio.Edf(signals, annotations=marks).write(folder / "a.edf")
    (folder / "a.edf").write_bytes(change((folder / "a.edf").read_bytes()))
    return folder / "a.edf"


@pytest.mark.parametrize(
    ("unit", "volts"),
    [("UV", 1e-6), ("uv", 1e-6), ("mv", 1e-3), ("mV", 1e-3), ("nV", 1e-9), ("V", 1)],
)
def test_any_unit_gives_the_same_values_also_when_written_again(tmp_path, unit, volts):
    raw = io.read_recording(written(tmp_path, [signal("Cz", X[0] * 1e-4 / volts, unit)]))
    io.write_recording(raw, tmp_path / "b.edf")
    for each in (raw, mne.io.read_raw(tmp_path / "b.edf")):
        assert_allclose(each.get_data()[0], X[0] * 1e-4, atol=1e-6)


def test_cues_after_a_pause_keep_their_samples(tmp_path):
    def paused(content):
        content = content.replace(b"EDF+C", b"EDF+D").replace(b"+4.5\x14", b"+8.5\x14")
        for n in (5, 4, 3):
            content = content.replace(b"+%d\x14\x14" % n, b"+%d\x14\x14" % (n + 4))
        return content

    raw = io.read_recording(written(tmp_path, [signal("Cz")], [(1, "a"), (4.5, "b")], paused))
    assert raw.n_times == 768 and marks_of(raw) == [(128, "a"), *pause_at(384), (576, "b")]
    later = mne.Annotations([2, 5, 8], [0, 0, 1], ["x"] * 3, raw.info["meas_date"])
    assert_allclose(io.seconds_in(raw, later), [[2, 2], [3, 3], [4, 5]])


def test_annotations_in_latin_1(tmp_path):
    cues = [(1, "AugenXffnen"), (2, "grün")]
    path = written(tmp_path, [signal("Cz")], cues, lambda b: b.replace(b"nXf", b"n\xf6f"))
    assert marks_of(io.read_recording(path)) == [(128, "Augenöffnen"), (256, "grün")]


def test_kinds_by_name_and_unit(tmp_path):
    brain = ["Temporal L", "EEG Fpz-Cz", "O1", "Accumbens 1", "A12"]
    others = ["Light", "Sound", "Erg1", "Plet", "Temp rectal", "Resp oro-nasal", "SpO2"]
    rest = {"Event marker": "stim", "EOG horizontal": "eog", "EKG1": "ecg", "Chin1-Chin2": "emg"}
    signals = [*map(signal, [*brain, *others, *rest]), signal("Novel", unit="mmHg")]
    raw = io.read_recording(written(tmp_path, signals))
    assert names_of(raw, "eeg") == brain and names_of(raw, "misc") == [*others, "Novel"]
    assert raw.get_channel_types(list(rest)) == list(rest.values())


def test_signals_with_their_own_rates_pass_through(tmp_path):
    codes, snore = np.array([0.0, 0, 3, 0, 7, 0]), eeg(3072, 1)[:, 0]
    signals = [signal("Event marker", codes, ""), signal("Cz"), signal("Snore", snore)]
    raw = io.read_recording(written(tmp_path, [*signals, signal("SaO2", codes + 90, "%")]))
    assert raw.info["sfreq"] == 128 and raw.ch_names == ["Event marker", "Cz", "Snore", "SaO2"]
    assert_array_equal(raw.get_data("Event marker")[0], np.repeat(codes, 128))
    io.write_recording(raw.apply_function(lambda x: -x, "eeg"), tmp_path / "b.edf")
    again = edfio.read_edf(tmp_path / "b.edf").signals
    assert [each.physical_dimension for each in again] == ["", "uV", "uV", "%"]
    for each, values in zip(again, [codes, -X[0], snore, codes + 90], strict=True):
        assert_allclose(each.data, values, atol=0.005)
    with pytest.warns(UserWarning, match="cannot hold the higher rate of 'Snore'"):
        io.write_recording(raw, tmp_path / "b_raw.fif")


def test_a_recording_prints_without_a_warning(tmp_path):
    raw = mne.io.RawArray(np.eye(2, 256) * 1e-6, mne.create_info(2, 128, "eeg"), verbose="error")
    io.write_recording(raw, tmp_path / "plain.edf")
    with warnings.catch_warnings(action="error"):
        assert "2 x 256" in repr(io.read_recording(tmp_path / "plain.edf"))


def test_an_edf_keeps_its_header_and_every_step_of_the_signals_not_cleaned(tmp_path):
    def own(label, unit, sensor, filters):
        fields = {"physical_dimension": unit, "transducer_type": sensor, "prefiltering": filters}
        return edfio.EdfSignal(X[1], 128, label=label, physical_range=(-500, 500), **fields)

    signals = [own("Cz", "uV", "AgCl", "HP:0.1Hz LP:60Hz"), own("Chin", "mV", "pad", "HP:10Hz")]
    signals += [own("Resp", "%", "belt", "LP:15Hz"), own("Resp", "%", "", "")]
    about = edfio.Recording(startdate=datetime.date(2020, 1, 2), investigator_technician_code="me")
    header = {"patient": edfio.Patient(code="7", name="A_B_C_D", additional=["more"])}
    header |= {"recording": about, "starttime": datetime.time(3, 4, 5, 250_000)}
    cues = [edfio.EdfAnnotation(1, None, "a")]
    edfio.Edf(signals, annotations=cues, data_record_duration=2, **header).write(tmp_path / "a.edf")
    raw = io.read_recording(tmp_path / "a.edf")
    assert (raw.info["highpass"], raw.info["lowpass"]) == (0.1, 60)
    with warnings.catch_warnings(action="error"):
        io.write_recording(raw.apply_function(lambda x: 0.77 * x, "eeg"), tmp_path / "b.edf")
    old, new = (edfio.read_edf(tmp_path / name) for name in ("a.edf", "b.edf"))
    for field in ("local_patient_identification", "local_recording_identification", "starttime"):
        assert getattr(new, field) == getattr(old, field)
    assert new.data_record_duration == 2 and new.annotations[0].onset == 1
    for a, b in zip(old.signals, new.signals, strict=True):
        for field in ("label", "transducer_type", "prefiltering", "physical_dimension"):
            assert getattr(b, field) == getattr(a, field)
        assert np.array_equal(a.data, b.data) == (a.label != "Cz")
    with pytest.warns(UserWarning, match="units of 'Resp-0'.*sensor, filters"):
        io.write_recording(raw, tmp_path / "b_raw.fif")
    io.write_recording(raw.anonymize(), tmp_path / "c.edf")
    assert b"A_B" not in (tmp_path / "c.edf").read_bytes()[:256]


def test_a_bdf_keeps_all_the_bits_of_its_status(tmp_path):
    codes = np.resize([0, 5, 255], 768) + 0x1C0000 - 2**23
    status = edfio.BdfSignal(codes * 1.0, 128, label="Status", physical_range=(-(2**23), 2**23 - 1))
    edfio.Bdf([edfio.BdfSignal(X[0], 128, label="Cz"), status]).write(tmp_path / "a.bdf")
    io.write_recording(raw := io.read_recording(tmp_path / "a.bdf"), tmp_path / "b.bdf")
    assert_array_equal(edfio.read_bdf(tmp_path / "b.bdf").signals[1].data, codes)
    with pytest.warns(UserWarning, match="upper bits of 'Status'"):
        io.write_recording(raw, tmp_path / "b.edf")
    assert_array_equal(edfio.read_edf(tmp_path / "b.edf").signals[1].data, codes % 256)
