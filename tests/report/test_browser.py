"""The report, in a real browser."""

import json
import shlex
import shutil
from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm
from jaxssm import io, report, simulate
from jaxssm.cli import main
from jaxssm.workflows.decomposition import overruled, read_choices
from jaxssm.workflows.decomposition.output import make_page, study_page

ODD = "</script><b>"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
EEG = simulate.eeg(seconds=30, blinks=20)
RAW = EEG.to_raw().rename_channels({"Fp1": ODD})

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("it's a folder")
    io.write_recording(RAW, folder / "a_raw.fif")
    assert main(["decompose", str(folder / "a_raw.fif"), "--out", str(folder)]) == 0
    return folder


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def page(browser, folder):
    """Narrow and offline. Any error or request for another file fails the test."""
    page, faults = browser.new_page(viewport={"width": 380, "height": 800}, offline=True), []
    page.on("pageerror", faults.append)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda x: x.url.startswith(("file:", "data:", "blob:")) or faults.append(x))
    visit(page, folder / "report.html")
    yield page
    page.close()
    assert not faults


def visit(page, path):
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-ready]")


def downloaded(page, button):
    with page.expect_download() as download:
        page.click(button)
    return read_choices(download.value.path())


def view(page):
    return np.array(page.evaluate("document.getElementById('traces').layout.xaxis.range"))


def test_it_opens_on_the_answer_and_a_name_stays_text(page):
    assert page.inner_text("#verdict").startswith("Good")
    assert page.locator("#verdict").bounding_box()["y"] < 150
    assert "1 eye" in page.inner_text("dl >> nth=0")
    assert page.locator("#traces").bounding_box()["y"] < 500
    assert ODD in page.locator("#traces .ytick").all_text_contents()
    assert ODD in page.text_content("select")
    assert page.locator("b").count() == page.locator(".card").count()
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_the_traces_are_the_recording_before_and_after(page, folder):
    page.select_option("#channels", index=1)
    page.click("[data-act=in]")
    after = jaxssm.load(folder).apply(RAW, ["artefacts", "drift"])
    for trace, raw in zip(page.evaluate("traces.data"), (RAW, after), strict=True):
        count = trace["x"].index(None)
        values = raw.get_data()[0, np.rint(np.multiply(trace["x"][:count], 250)).astype(int)]
        assert np.corrcoef(trace["y"][:count], values)[0, 1] > 0.999


def test_one_can_pan_and_zoom_by_keyboard_and_by_mouse(page):
    page.focus("#traces")
    for key, expected in [("Home", [0, 30]), ("+", [7.5, 22.5]), ("ArrowRight", [15, 30])]:
        page.keyboard.press(key)
        assert_allclose(view(page), expected)
    box = page.locator("#traces").bounding_box()
    page.mouse.move(180, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(280, box["y"] + 50, steps=5)
    page.mouse.up()
    page.locator("#where").filter(has_not_text="15.0 to").wait_for()
    assert view(page)[0] < 12 and np.ptp(view(page)) == pytest.approx(15)


def test_the_command_removes_the_ticked_sources(page, folder, monkeypatch):
    for button in page.get_by_text("None", exact=True).all():
        button.press("Enter")
    box = page.locator("[data-kind=eye] input").first
    box.press("Space")
    page.locator("[data-kind=eye] .plots .scatterlayer .trace").nth(1).wait_for()
    monkeypatch.chdir(folder)
    assert main(shlex.split(page.inner_text("#command"))[1:]) == 0
    expected = jaxssm.load(folder).apply(RAW, int(box.get_attribute("value")))
    assert_allclose(
        io.read_recording("a_raw-clean_raw.fif").get_data(), expected.get_data(), atol=1e-12
    )


def test_the_mean_blink_is_shown_before_and_after(page):
    peaks = np.array(page.evaluate("blinks.data.map(x => Math.max(...x.y.map(Math.abs)))"))
    before, after = peaks.reshape(2, -1).max(axis=1)
    truth = np.abs(np.outer(EEG.mixing[:, -1], EEG.sources[-1])).max() * 1e6
    assert 0.5 * truth < before < 1.1 * truth and after < 0.15 * before


def test_an_overview_is_an_envelope_and_a_close_up_is_a_line(page):
    assert not any(
        page.evaluate("traces.data.filter(x => x.line.color == '#0072B2').map(x => x.fill)")
    )
    page.click("[data-act=whole]")
    traces = page.evaluate("traces.data")
    assert [trace["fill"] for trace in traces] == ["toself"] * 2
    outline = traces[1]["x"][: traces[1]["x"].index(None)]
    assert np.sum(np.diff(np.sign(np.diff(outline))) != 0) <= 3  # there, and back
    assert len(set(outline)) == len(outline) // 2


@pytest.mark.filterwarnings("ignore:Estimated")
def test_a_troubled_recording(page, folder, tmp_path):
    """Its first 19 s are marked bad, one channel is wild, and it has an ECG."""
    raw = RAW.copy()
    pulse = np.exp(-(((raw.times + 0.4) % 0.8 - 0.4) ** 2) / 0.012**2)
    ecg = mne.create_info(["ECG"], 250, "ecg")
    raw.add_channels([mne.io.RawArray(1e-3 * pulse[None], ecg)], force_update_info=True)
    raw.set_annotations(mne.Annotations([0], [19], ["BAD"]))
    found = overruled(jaxssm.load(folder), {"bad_channels": ["Cz"]})
    cleaned = found.apply(raw, "artefacts")
    raw["Pz"] = raw.get_data("Pz") + 1e-4 * pulse
    raw["Cz"] = raw.get_data("Cz") + 5e-3 * np.sin(7 * raw.times)
    make_page(found, raw, "t", None, ["artefacts"], cleaned=cleaned).write(tmp_path / "t.html")
    visit(page, tmp_path / "t.html")

    assert view(page)[0] >= 19 and "typical" in page.inner_text("#where")
    assert "before ÷" in page.text_content("#traces .annotation")
    row = page.evaluate("traces.layout.yaxis.ticktext").index("Cz")
    rows = np.array(page.evaluate("traces.data.findLast(x => x.line.color == '#a9afb8').y"), float)
    lines = np.split(rows, np.flatnonzero(np.isnan(rows)))[:-1]
    (wild,) = (line for line in lines if round(np.nanmedian(line)) == -row)
    assert 0.1 < np.nanmax(np.abs(wild + row)) < 0.7
    assert "Heart-locked Mean of 12" in page.inner_text(".panels")
    marked = page.evaluate("map.data[2].z.map(row => row[0])")
    assert np.flatnonzero(marked).tolist() == [RAW.ch_names.index("Cz")]
    assert page.evaluate("map.layout.shapes.map(x => [x.x0, x.x1])") == [[0, 19]]


def test_choices_survive_a_reload_and_download(page, folder):
    found = jaxssm.load(folder)
    eye, rhythm = found.kinds.index("eye"), found.kinds.index("rhythm")
    box = f".card input[value='{eye}']"
    assert page.is_disabled("#download")
    page.press(box, "Space")
    page.select_option(f"[aria-label='The kind of source {rhythm}']", "muscle")
    page.click("#marks summary")
    page.get_by_label(ODD, exact=True).check()
    visit(page, folder / "report.html")
    assert not page.is_checked(box) and page.is_checked(f".card input[value='{rhythm}']")
    assert page.inner_text("#made") == "3 choices, not yet applied"
    choices = downloaded(page, "#download")["a_raw.fif"]
    chosen = overruled(found, choices)
    assert chosen.kinds[rhythm] == "muscle" and chosen.bad_channels == [ODD]
    assert choices["keep"] == [eye] and choices["remove"] == []

    row = found.quality | {"recording": "first", "report": "report.html"}
    study_page([row], "Study").write(folder / "study.html")
    page.goto((folder / "study.html").as_uri())
    assert downloaded(page, "#choices button") == {"first": choices}

    visit(page, folder / "report.html")
    page.click("#undo")
    visit(page, folder / "report.html")
    assert page.is_checked(box) and page.inner_text("#made") == "No choices"


@pytest.mark.slow
def test_choices_do_not_outlive_their_fit(page, folder, tmp_path):
    found, path = jaxssm.load(folder), tmp_path / "report.html"
    make_page(found, None, "t").write(path)
    visit(page, path)
    page.press("[data-kind=eye] input", "Space")
    applied = overruled(found, downloaded(page, "#download")["t"])
    for result, text in (
        (applied, "1 choice, applied"),
        (replace(found, mixing=-found.mixing), "No"),
    ):
        make_page(result, None, "t").write(path)
        visit(page, path)
        assert page.inner_text("#made").startswith(text)


def test_a_study_has_its_outliers_first(page, folder):
    usual = jaxssm.load(folder).quality
    rows = [usual | {"recording": f"s{n}", "report": f"s{n}.html"} for n in range(6)]
    rows[2] |= {"blinks_per_minute": 70.0}
    rows[3] |= {"verdict": "check", "reason": ODD, "bad_channels": [ODD]}
    rows[4] |= {"verdict": "poor", "reason": "bad", "removed_alpha": None}
    rows[5] = {"recording": ODD, "verdict": "failed", "reason": "unreadable"}
    study_page(rows, ODD).write(folder / "outliers.html")
    page.goto((folder / "outliers.html").as_uri())
    assert page.locator(".name").all_inner_texts() == [ODD, "s4", "s3", "s2", "s0", "s1"]
    assert page.locator("#study mark").all_inner_texts() == ["70"]
    assert page.inner_text(".tally").split()[:2] == ["3", "good"] and not page.locator("b").count()
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


@pytest.mark.slow
def test_a_long_recording_leaves_room_for_the_rest_of_the_page():
    after = np.random.default_rng(0).standard_normal((64, 3600 * 64), np.float32)
    names, units = list(map(str, range(64))), [("", 1)] * 64
    content = report.viewer_content(
        100 * after, after, 64, names, ["eeg"] * 64, units, np.zeros((0, 2))
    )
    assert len(json.dumps(content)) < 6e6 and len(content["tracks"]) > 3


@pytest.mark.slow
def test_a_result_shows_itself_in_a_notebook(folder):
    html = jaxssm.load(folder)._repr_html_()
    assert "1 eye" in html and "<img" in html and ODD not in html
