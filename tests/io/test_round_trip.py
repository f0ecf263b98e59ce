"""What was not cleaned comes back as it went in, or a warning names what the format cannot hold.

Only other people's readers judge that, and the strictest there are.
"""

import datetime
import re
import warnings
from types import SimpleNamespace

import edfio
import mne
import mne_bids
import numpy as np
import pandas as pd
import pyedflib
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from jaxssm import io

RATES = [100, 128, 250, 256, 500, 512, 1000, 2048, 62.5, 125.28, 600.615, 1000 / 3]
OTHERS = {"VEOG": "eog", "Heart": "ecg", "Status": "stim", "Skin": "temperature", "Dial": "misc"}
TEXTS = ["T1", "left, then right", "Müller", "BAD_blink", "Stimulus/S  7", "a/b", "=1+1", "x" * 90]
YEARS = [None, 1925, 1979, 1985, 2024, 2084, 2090]


def varied(seed):
    rng = np.random.default_rng(seed)

    def sometimes(value):
        return value if rng.random() < 0.5 else None

    rate, times = RATES[seed % len(RATES)], int(rng.integers(700, 6000))
    kinds = {f"E{n}": "eeg" for n in range(rng.choice([1, 3, 32, 70]))}
    kinds |= {name: kind for name, kind in OTHERS.items() if sometimes(True)}
    rows = {"stim": lambda: rng.choice([0, 0, 5, 255, 4097], times)}
    rows |= {"temperature": lambda: 36.6 + rng.random(times), "misc": lambda: rng.random(times)}
    data = [rows.get(kind, lambda: rng.normal(1e-3, 2e-5, times))() for kind in kinds.values()]
    info = mne.create_info(list(kinds), rate, list(kinds.values()))
    raw = mne.io.RawArray(data, info, first_samp=sometimes(1234) or 0, verbose="error")
    if year := YEARS[seed % len(YEARS)]:
        fraction = sometimes(250_000) or 0
        raw.set_meas_date(datetime.datetime(year, 3, 4, 5, 6, 7, fraction, datetime.UTC))
    if sometimes(True):
        raw.info["subject_info"] = {"his_id": "c" * rng.choice([5, 70, 90]), "last_name": "Doe"}
    if sometimes(True):
        raw.info["chs"][0]["loc"][:3] = [0.01, 0.02, 0.09]
    raw.info["bads"] = sometimes(["E0"]) or []
    starts = rng.choice(times - 50, rng.choice([0, 3, 60]), replace=False)
    spans = starts / rate, rng.choice([0, 20], len(starts)) / rate
    raw.set_annotations(mne.Annotations(*spans, rng.choice(TEXTS, len(starts)).tolist()))
    if sometimes(True):
        onset = raw.first_time + (times - 25) / rate
        raw.annotations.append([onset] * 2, [0, 0], ["BAD boundary", "EDGE boundary"])
    return raw


def seen_by_mne(raw):
    marks, date, rate = raw.annotations, raw.info["meas_date"], raw.info["sfreq"]
    return SimpleNamespace(
        names=raw.ch_names,
        rate=rate,
        data=raw.get_data(),
        types=raw.get_channel_types(),
        bads=raw.info["bads"],
        start=date and date.replace(tzinfo=None) + datetime.timedelta(0, raw.first_time),
        code=(raw.info["subject_info"] or {}).get("his_id"),
        place=np.nan_to_num(raw.info["chs"][0]["loc"][:3]),
        marks=[(x["onset"] - raw.first_time, x["duration"], x["description"]) for x in marks],
    )


def read_with_mne(path):
    return seen_by_mne(mne.io.read_raw(path, verbose="error"))


def read_edf(path):
    seen = read_with_mne(path)
    second = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path)
    with pyedflib.EdfReader(str(path)) as file:
        assert file.getSignalLabels() == list(second.labels) == seen.names
        assert_allclose(file.getSampleFrequencies(), seen.rate, rtol=1e-12)
        for n, signal in enumerate(second.signals):
            assert_allclose(file.readSignal(n), signal.data, atol=1e-6)
            factor = 1e-6 if file.getPhysicalDimension(n) == "uV" else 1
            assert_allclose(signal.data * factor, seen.data[n], atol=1e-12)
        assert_allclose(sorted(file.readAnnotations()[0]), [x[0] for x in seen.marks], atol=1e-6)
        assert sorted(x.text for x in second.annotations) == sorted(x[2] for x in seen.marks)
        assert file.getPatientCode() == second.patient.code.replace("X", "")
    assert path.stat().st_size - second.bytes_in_header_record <= 61_440 * second.num_data_records
    seen.start = (
        None if " X " in second.local_recording_identification[:12] else second.startdatetime
    )
    return seen


def read_set(path):
    seen, content = read_with_mne(path), scipy.io.loadmat(path, simplify_cells=True)
    voltages = np.isin(seen.types, ["eeg", "eog", "ecg"])[:, None]
    seen.data = np.atleast_2d(content["data"]) * np.where(voltages, 1e-6, 1)
    return seen


def read_table(path):
    table = pd.read_csv(path, sep="\t" if path.suffix == ".tsv" else ",", index_col=0)
    rate = (len(table) - 1) / table.index[-1]
    info = mne.create_info(list(table), rate, "eeg")
    return seen_by_mne(mne.io.RawArray(table.to_numpy().T, info, verbose="error"))


READERS = {"a_raw.fif": read_with_mne, "a.vhdr": read_with_mne, "a.set": read_set}
READERS |= {"a.edf": read_edf, "a.bdf": read_edf, "a.csv": read_table, "a.tsv": read_table}
BREAKS = {"a.vhdr": "New Segment/", "a.set": "boundary"}


def samples_of(marks, rate):
    """MNE puts a BrainVision marker's type before its text."""
    return sorted(
        (round(onset * rate), round(length * rate), re.sub("^(Comment|BAD|EDGE)/", "", text))
        for onset, length, text in marks
        if text not in (*BREAKS.values(), "BAD_ACQ_SKIP")
    )


def compare(old, new, said, steps):
    def kept(same, words):
        assert same or re.search(words, said), f"Lost in silence: {words}"

    times = old.data.shape[1]
    assert new.names == old.names
    assert_allclose(new.rate, old.rate, rtol=1e-12 if old.rate % 1 == 0 else 1e-7)
    kept(new.data.shape[1] == times, f" {new.data.shape[1] - times} samples were filled in")
    assert new.data.shape[1] < times + old.rate
    for name, kind, a, b in zip(old.names, old.types, old.data, new.data[:, :times], strict=True):
        if kind == "stim":
            assert_array_equal(b, a)
        assert_allclose(b, a, rtol=2e-7, atol=np.ptp(a) / steps)
        kept(kind in (new.types[old.names.index(name)], "stim"), f"types of[^;]*'{name}'")
    kept(samples_of(new.marks, new.rate) == samples_of(old.marks, old.rate), "the annotations[;.]")
    kept(new.bads == old.bads, "bad marks of the channels 'E0'")
    on_time = old.start and new.start and abs(new.start - old.start).total_seconds() < 1e-5
    kept(on_time or old.start is new.start is None, "the date|date before 1970")
    kept(old.code in (None, new.code), "subject's details|identify the patient")
    kept(np.allclose(new.place, old.place, atol=1e-6), "positions")


def warnings_of(write, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        write(*arguments)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore:Different values in startdate")  # outside 1985 to 2084
@pytest.mark.parametrize("seed", range(14))
@pytest.mark.parametrize("name", READERS)
def test_it_comes_back_or_is_named(tmp_path, name, seed):
    old = seen_by_mne(raw := varied(seed))
    said = warnings_of(io.write_recording, raw, tmp_path / name)
    new = READERS[name](tmp_path / name)
    compare(old, new, said, 2**16 if name == "a.edf" else 2**24)
    assert_array_equal(raw.get_data(), old.data)
    assert old.bads or "bad marks" not in said
    assert name != "a_raw.fif" or not said or old.start.year > 2038
    if name in BREAKS:
        ours = [onset for onset, _, text in old.marks if text == "BAD boundary"]
        theirs = [onset for onset, _, text in new.marks if text == BREAKS[name]]
        assert_allclose(theirs, ours, atol=0.51 / old.rate)


@pytest.mark.parametrize("seed", [0, 3, 4, 7, 11])
def test_it_comes_back_from_a_bids_derivative(tmp_path, seed):
    place = mne_bids.BIDSPath("1", task="a", datatype="eeg", root=tmp_path / "study")
    raw = varied(seed)
    raw.info["chs"][0]["loc"][:3] = np.nan
    options = {"allow_preload": True, "format": "BrainVision", "verbose": "error"}
    with warnings.catch_warnings(action="ignore"):
        place = mne_bids.write_raw_bids(raw, place, **options)
    old = seen_by_mne(mne_bids.read_raw_bids(place, verbose="error"))
    io.describe_derivative(out := tmp_path / "out")
    target = io.derivative_path(place.fpath, out)
    assert not warnings_of(io.write_derivative, io.read_recording(place.fpath), target, False)
    new = mne_bids.read_raw_bids(place.update(root=out, description="clean"), verbose="error")
    for n in np.flatnonzero(np.equal(old.types, "stim")):
        old.data[n] = np.rint(old.data[n])
    compare(old, seen_by_mne(new), "", 2**24)
