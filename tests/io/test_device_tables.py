"""Tables as headsets and their programs write them."""

import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxssm import io
from tests.io.common import eeg, marks_of, names_of, pause_at

NOON = 1.6e9
MUSE = ["TP9", "AF7", "AF8", "TP10"]
X = eeg(2048)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(folder, rows, head=(), sep=","):
    lines = [*head, *(sep.join(map(str, row)) for row in rows), ""]
    (folder / "device.csv").write_text("\n".join(lines))
    return folder / "device.csv"


def assert_eeg(raw, values, sfreq):
    assert raw.info["sfreq"] == sfreq
    assert_allclose(raw.get_data("eeg").T * 1e6, values, atol=1e-9)


def mind_monitor():
    def stamp(n):
        when = datetime.datetime(2024, 5, 1, 23, 59, 57) + datetime.timedelta(0, n // 12 * 12 / 256)
        return when.isoformat(" ", "milliseconds")

    slow = eeg(2048, 8, 1)[np.arange(2048) // 26]
    rows = [
        [stamp(n), *slow[n, :4], *X[n], n % 9 * 3.1, *slow[n, 4:7], 1, 80 - n // 900]
        for n in range(2048)
    ]
    rows[300:300] = [[stamp(300), *[""] * 14, "/muse/elements/blink"]] * 2
    names = [f"{kind}_{name}" for kind in ("Alpha", "RAW") for name in MUSE]
    rest = "AUX_RIGHT,Accelerometer_X,Gyro_Y,HSI_TP9,HeadBandOn,Battery,Elements"
    return rows, [f"TimeStamp,{','.join(names)},{rest}"]


def test_mind_monitor(tmp_path):
    raw = io.read_recording(table(tmp_path, *mind_monitor()))
    assert names_of(raw, "eeg") == MUSE and marks_of(raw) == [(300, "/muse/elements/blink")] * 2
    assert_eeg(raw, X, 256)
    assert raw.get_data("Battery")[0, 0] == 80
    for words in (
        "256 Hz by its time stamps",
        "EEG in µV: RAW_TP9",
        "band power: Alpha",
        "events: 2",
    ):
        assert words in io.summary_of(raw)


def test_a_device_table_is_written_back_with_only_its_eeg_changed(tmp_path):
    raw = io.read_recording(path := table(tmp_path, *mind_monitor()))
    io.write_recording(raw.apply_function(lambda x: 2 * x, "eeg"), tmp_path / "out.csv")
    old, new = io.read_table(path), io.read_table(tmp_path / "out.csv")
    changed = old.filter(like="RAW_").columns
    assert old.drop(columns=changed).equals(new.drop(columns=changed))
    assert_allclose(new[changed], 2 * old[changed])


@pytest.mark.parametrize("labels_in_metadata", [False, True])
def test_emotiv(tmp_path, labels_in_metadata):
    names = ["COUNTER", "INTERPOLATED", "AF3", "F7", "O1", "O2", "RAW_CQ", "CQ_AF3", "MARKER"]
    rows = [[n % 128, 0, *4200 + X[n], 480 + n % 5, 4, 7 * (n == 99)] for n in range(512)]
    head = [f"title:a, recorded:01.02.13 10.11.12, sampling:128, labels:{' '.join(names)}, chan:9"]
    if not labels_in_metadata:
        names = "EEG.Counter,EEG.Interpolated,EEG.AF3,EEG.F7,EEG.O1,EEG.O2,EEG.RawCq,CQ.AF3"
        head = [
            "title:a, sampling rate:eeg_128;pow_8",
            f"{names},MarkerValueInt,POW.O1.Theta,Novel",
        ]
        rows = [[*row, "" if n % 16 else n / 7, X[-n, 0]] for n, row in enumerate(rows)]
    raw = io.read_recording(table(tmp_path, rows, head))
    assert names_of(raw, "eeg") == ["AF3", "F7", "O1", "O2"] and marks_of(raw) == [(99, "7")]
    assert_eeg(raw, 4200 + X[:512], 128)
    assert np.isfinite(raw.get_data()).all()


@pytest.mark.parametrize("rest", [[], [0]], ids=["ragged", "in every row"])
def test_markers_without_a_name_in_the_header(tmp_path, rest):
    rows = [
        [f"{NOON + n / 256:.3f}", *X[n], *({13: [1], 500: [2]}.get(n, rest))] for n in range(1024)
    ]
    raw = io.read_recording(table(tmp_path, rows, ["timestamps," + ",".join(MUSE)]))
    assert names_of(raw, "eeg") == MUSE and marks_of(raw) == [(13, "1"), (500, "2")]
    assert_eeg(raw, X[:1024], 256)


def test_short_rows_of_events_between_the_samples(tmp_path):
    rows = [[n / 250, *X[n]] for n in range(500)]
    rows.insert(200, [0.799, "eyes closed"])
    raw = io.read_recording(table(tmp_path, rows, ["time," + ",".join(MUSE)]))
    assert marks_of(raw) == [(200, "eyes closed")]
    assert_eeg(raw, X[:500], 250)


@pytest.mark.parametrize("dead", [None, 1, 3])
def test_a_log_without_a_header_is_read_by_its_values(tmp_path, dead):
    values, motion = X + 9000, eeg(2048, 3, 1) / 100
    if dead:
        values[:, dead] = -187500.02
    stamps = NOON + np.arange(2048) // 15 * 0.06 + np.arange(2048) % 15 * 1e-5
    rows = [
        [n % 256, *values[n], *motion[n], 192, 0, 0, stamps[n], 3 * (n == 390)] for n in range(2048)
    ]
    raw = io.read_recording(table(tmp_path, rows, sep="\t"))
    assert_eeg(raw, values, 250)
    assert marks_of(raw) == [(390, "3")]


def test_a_slow_sensor_in_some_rows(tmp_path):
    rows = [[n % 256, *X[n], *([0.01, 0.9, n / 1e4] * (n % 10 == 8))] for n in range(1000)]
    assert_eeg(io.read_recording(table(tmp_path, rows), 250), X[:1000], 250)


@pytest.mark.parametrize(("count", "sfreq"), [(4, 200), (8, 250), (16, 125)])
def test_an_old_openbci_file_that_does_not_count_its_channels(tmp_path, count, sfreq):
    values = eeg(600, count)
    rows = [
        [n % 201, *values[n], 0.1, n % 7 / 9, 0.9, f"12:00:{n / sfreq:06.3f}"] for n in range(600)
    ]
    head = ["%OpenBCI Raw EEG Data", f"%Sample Rate = {sfreq}.0 Hz", "%First Column = SampleIndex"]
    raw = io.read_recording(table(tmp_path, rows, head, ", "))
    assert len(raw.ch_names) == count
    assert_eeg(raw, values, sfreq)


def test_a_skip_of_openbcis_index_is_a_gap_and_later_markers_keep_their_place(tmp_path):
    kept = np.delete(np.arange(1000), range(230, 280))
    rows = [[n % 256, *X[n], 5 * (n == 700)] for n in kept]
    names = ["Sample Index", *(f"EXG Channel {n}" for n in range(4)), "Marker Channel"]
    raw = io.read_recording(table(tmp_path, rows, ["%Sample Rate = 250 Hz", ",".join(names)]))
    assert marks_of(raw) == [(230, "BAD_ACQ_SKIP"), (700, "5")]
    assert_eeg(raw, np.where(np.isin(np.arange(1000), kept)[:, None], X[:1000], np.nan), 250)


def rough(times, how, rng):
    packets = np.arange(len(times)) // 12
    ends = times[np.minimum(12 * packets + 11, len(times) - 1)]
    late = ends + rng.exponential(0.004, packets[-1] + 1)[packets]
    stalled = np.where((times > 4) & (times < 5.5), 5.5, times)
    return {
        "exact": times,
        "jitter": times + rng.normal(0, 0.003, len(times)),
        "packets": np.maximum.accumulate(late),
        "stepping back": late - ends + times,
        "whole seconds": np.floor(times),
        "a stall that is caught up": stalled,
    }[how]


@given(
    seed=st.integers(0, 99),
    sfreq=st.sampled_from([128, 250, 256, 500]),
    pause=st.sampled_from([0, 3, 700]),
)
@pytest.mark.parametrize(
    "how",
    ["exact", "jitter", "packets", "stepping back", "whole seconds", "a stall that is caught up"],
)
def test_rough_stamps_give_the_rate_and_only_true_pauses(tmp_path_factory, how, seed, sfreq, pause):
    rng = np.random.default_rng(seed)
    count, at = 20 * sfreq, 12 * rng.integers(0.7 * sfreq, 1.3 * sfreq)
    times = np.arange(count) / sfreq * 1.0002 + pause * (np.arange(count) >= at)
    path = tmp_path_factory.mktemp("stamps") / "a.npz"
    np.savez(path, data=eeg(count, 2), timestamps=NOON + rough(times, how, rng))
    raw = io.read_recording(path)
    assert (raw.info["sfreq"], raw.n_times) == (sfreq, count)
    assert marks_of(raw) == (pause_at(at) if pause else [])


def test_a_lost_packet_among_rough_stamps_is_a_gap(tmp_path):
    times = np.delete(np.arange(5120), range(2400, 2424)) / 256
    stamps = NOON + rough(times, "stepping back", np.random.default_rng(0))
    np.savez(tmp_path / "a.npz", data=eeg(len(times), 2), timestamps=stamps)
    lost = np.flatnonzero(np.isnan(io.read_recording(tmp_path / "a.npz").get_data()[0]))
    assert lost.tolist() == list(range(2400, 2424))


def test_a_clock_that_starts_again_is_a_boundary_and_one_that_runs_back_an_error(tmp_path):
    rows = [[n % 1000 / 250, *X[n]] for n in range(2000)]
    raw = io.read_recording(table(tmp_path, rows, head := ["time," + ",".join(MUSE)]))
    assert marks_of(raw) == pause_at(1000) and raw.info["sfreq"] == 250
    with pytest.raises(ValueError, match="runs backwards"):
        io.read_recording(table(tmp_path, rows[::-1], head))


def test_only_voltages_are_scaled_each_by_its_own_unit(tmp_path):
    rows = [[n / 250, X[n, 0], X[n, 1] / 1000, 97] for n in range(100)]
    raw = io.read_recording(table(tmp_path, rows, ["time,Cz,Pz (mV),SpO2"]))
    assert_eeg(raw, X[:100, :2], 250)
    io.write_recording(raw, tmp_path / "a_raw.fif")
    assert (io.read_recording(tmp_path / "a_raw.fif").get_data("SpO2") == 97).all()


@pytest.mark.parametrize(
    "name",
    [
        *("GazeLeftX", "ET_PupilRight", "FPOGX", "LPD", "xpos_left", "L POR X [px]", "norm_pos_y"),
        *("Mouse X", "HeadYaw", "grip_force", "Distance (mm)", "SkinConductance", "Lens [°]"),
    ],
)
def test_another_instruments_column_is_no_eeg(tmp_path, name):
    rows = [[n / 250, *X[n, :3]] for n in range(99)]
    raw = io.read_recording(table(tmp_path, rows, [f"time,Cz,Pz,{name}"]))
    assert raw.get_channel_types() == ["eeg", "eeg", "misc"]
    assert_allclose(raw.get_data(name)[0], X[:99, 2])


def test_unknown_columns_go_by_their_values_however_many_they_are(tmp_path):
    rows = [[n / 250, *X[n, :2], 900 + X[n, 2], X[n, 3] / 500] for n in range(99)]
    with pytest.warns(UserWarning, match="'Widget' may not be EEG|'Far', 'Faint' were not") as said:
        raw = io.read_recording(table(tmp_path, rows, ["time,Cz,Widget,Far,Faint"]))
    assert raw.get_channel_types() == ["eeg", "eeg", "misc", "misc"] and len(said) == 2


def test_a_doubt_is_named_and_types_settle_it(tmp_path):
    path = table(tmp_path, [[n / 250, *X[n]] for n in range(99)], ["time,Cz,Pz,Widget,AUX 1"])
    with pytest.warns(UserWarning, match="'Widget' may not be EEG.*--types"):
        io.read_recording(path)
    raw = io.read_recording(path, types={"widget": "skip", "AUX*": "eeg", "3": "eog"})
    assert (raw.ch_names, raw.get_channel_types()) == (["Cz", "Pz", "AUX 1"], ["eeg", "eog", "eeg"])
    for types, message in [({"Oz": "eeg"}, "no signal 'Oz'"), ({"Cz": "brain"}, "no type of")]:
        with pytest.raises(ValueError, match=message):
            io.read_recording(path, types=types)


@pytest.mark.parametrize("name", ["n170-1", "n170-2", "p300-auditory", "p300-visual"])
def test_real_muse_recordings(data, name):
    raw, rows = (
        io.read_recording(data / f"muse/{name}.csv"),
        np.loadtxt(data / f"muse/{name}.csv", delimiter=",", skiprows=1),
    )
    assert_eeg(raw, rows[:, 1:5], 256)
    assert marks_of(raw) == [(n, f"{rows[n, -1]:g}") for n in np.flatnonzero(rows[:, -1])]
