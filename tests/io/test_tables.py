import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxssm.io import read_recording, read_table, write_table

VALUES = np.round(np.random.default_rng(0).normal(0, 30, (50, 2)), 3)
ROWS = [f"{n / 250:.3f},{a},{b}" for n, (a, b) in enumerate(VALUES)]
CLEAN = "\n".join(["time,Cz,Öhr", *ROWS, ""])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "legacy code page": EUROPEAN.encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.rstrip().encode(),
    "titles and comments": f"Subject 4\n# filtered: no\n\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n0.1", "\n,,\n\n0.1").encode(),
    "an empty column": CLEAN.replace("\n", ",\n").encode(),
    "no first time": CLEAN.replace("\n0.000,", "\n,").encode(),
    "wide digits": CLEAN.replace("\n0.000,", "\n０．０,").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "quotes": "\n".join('"' + row.replace(",", '","') + '"' for row in CLEAN.split()).encode(),
    "a row of units": CLEAN.replace("Öhr\n", "Öhr\ns,uV,uV\n").encode(),
    "a name of two lines": CLEAN.replace("Cz", '"Cz\n(uV)"').encode(),
    "a unit in wide brackets": CLEAN.replace("Cz", "Cz（UV）").encode(),
    "several, on Windows": CLEAN.replace("time,Cz", '"time\r\n\r\n(s)","Cz\r\n[µV]"').encode(),
    "a title of two lines": f'"Subject 4,\n""rest"", 1, 2",,\n{CLEAN}'.encode(),
    "times with a unit": re.sub(r"\n([\d.]+),", r"\n\1 s,", CLEAN).encode(),
    "stray quotes": f'# a 15" screen\n{CLEAN}# a 17" screen\n'.encode(),
    "an index too": pd.DataFrame(
        {"time (ms)": 4 * np.arange(50), "Cz": VALUES[:, 0], "Öhr": VALUES[:, 1]}
    )
    .to_csv()
    .encode(),
}


def written(folder, content, name="eeg.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.filterwarnings("ignore:.*not UTF-8", "ignore:.*may not be EEG")
@pytest.mark.parametrize("how", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, how):
    raw = read_recording(written(tmp_path, SAVED[how]))
    assert (raw.ch_names, raw.info["sfreq"]) == (["Cz", "Öhr"], 250)
    np.testing.assert_allclose(raw.get_data().T, VALUES * 1e-6)


def test_without_a_header_the_time_column_is_still_no_channel(tmp_path):
    raw = read_recording(written(tmp_path, "\n".join(ROWS)))
    assert (len(raw.ch_names), raw.info["sfreq"]) == (2, 250)


def test_empty_cells_and_missing_rows_are_gaps(tmp_path):
    rows = [*ROWS[:10], *ROWS[12:20], "0.080,,1.5", *ROWS[21:]]
    data = read_recording(written(tmp_path, "\n".join(["t,a,b", *rows]))).get_data()
    assert np.argwhere(np.isnan(data)).tolist() == [[0, 10], [0, 11], [0, 20], [1, 10], [1, 11]]


def test_a_marker_of_two_lines_is_one_and_later_lines_keep_their_numbers(tmp_path):
    rows = [row + (',"eyes\nshut"' if n == 5 else ",") for n, row in enumerate(ROWS)]
    text = "\n".join(["time,Cz,Pz,marker", *rows])
    raw = read_recording(written(tmp_path, text))
    assert (raw.n_times, list(raw.annotations.description)) == (50, ["eyes shut"])
    with pytest.raises(ValueError, match="Line 10 "):
        read_recording(written(tmp_path, text.replace(str(VALUES[7, 1]), "oops")))


def test_a_row_of_units_is_heeded(tmp_path):
    raw = read_recording(written(tmp_path, CLEAN.replace("Öhr\n", "Pz\ns,[nV],mV\n")))
    np.testing.assert_allclose(raw.get_data().T, VALUES * [1e-9, 1e-3])


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", VALUES.T)
    np.savez(tmp_path / "b.npz", data=VALUES, sfreq=250, ch_names=["Cz", "Pz"])
    plain, named = read_recording(tmp_path / "a.npy", 250), read_recording(tmp_path / "b.npz")
    assert (named.ch_names, named.info["sfreq"]) == (["Cz", "Pz"], 250)
    np.testing.assert_allclose([plain.get_data().T, named.get_data().T], [VALUES * 1e-6] * 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n1.5,2\n3.5,1\n2.5,7\n", "does not give its sampling rate.*--sfreq"),
        (CLEAN[:-12], "cut short"),
        (CLEAN.replace(str(VALUES[7, 1]), "oops"), "Line 9 .* 'oops'"),
        (CLEAN.replace(ROWS[7], ROWS[7] + ",1.5"), "Line 9 .* 4 values where 3"),
        (CLEAN.replace("\n0.000,", "\nca 0,"), "Line 2 .* 'ca 0'"),
        (CLEAN.replace("\n0.000,", "\n#DIV/0!,"), "Line 2 .* '#DIV/0!'"),
        (re.sub(r",-(.{1,7})\n", r",\1-\n", CLEAN), "'Öhr' has numbers, but also"),
        (re.sub(r"(\d)\n", r"\1 uV\n", CLEAN), "'Öhr' has numbers, but also"),
        ("#REF!,1.5,2.5\n" + "1.5,2.5,3.5\n" * 9, "Line 1 .* '#REF!'"),
        ("a,b\n" + "1.5,(2.5)\n" * 9, "'b' has numbers, but also"),
        ("time,a\n" + "".join(f"12:00:0{n},{n}.5\n" for n in range(9)) + "Total,9\n", "'Total'"),
        ("12,75\n13,5\n11,25\n", "two numbers, or one with a decimal comma"),
        ("a\tb\n1,234\t2,345\n3,456\t4,567\n", "decimals or thousands"),
        (b"\x89PNG\0\0\x01\x02" * 20, "not a text file|not valid"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_recording(written(tmp_path, content))


def test_a_formula_stays_text_and_comes_back(tmp_path):
    table = pd.DataFrame({"=1+1": [-1.5, 2.5], "label": ["@cmd", "<script>"]})
    write_table(table, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "'=1+1,label\n-1.5,'@cmd\n2.5,<script>\n"
    assert read_table(tmp_path / "t.csv").to_dict("list") == table.to_dict("list")


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=2, max_size=8),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "|."]),
)
def test_any_numbers_come_back(tmp_path_factory, rows, marks):
    path = tmp_path_factory.mktemp("table") / "t.txt"
    table = pd.DataFrame(rows, columns=["a", "b"])
    table.to_csv(path, sep=marks[0], decimal=marks[1], index=False, float_format="%.17e")
    np.testing.assert_allclose(read_table(path), table, rtol=1e-15, atol=1e-300)  # pandas 2 rounds.
