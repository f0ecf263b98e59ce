"""The report, in a real browser."""

import json
import shlex
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm
from jaxssm import io, report, simulate
from jaxssm.cli import main

ODD = "</script><b>"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
RAW = simulate.eeg(seconds=30, blinks=20).to_raw().rename_channels({"Fp1": ODD})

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
    page.goto((folder / "report.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    yield page
    page.close()
    assert not faults


def view(page):
    return np.array(page.evaluate("document.getElementById('traces').layout.xaxis.range"))


def test_it_opens_on_the_answer_and_a_name_stays_text(page):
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
