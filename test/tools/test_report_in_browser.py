"""The report in headless Chromium, with the network switched off."""

import io

import numpy as np
import pytest
from matplotlib.image import imread

pytest.importorskip("plotly")
pytest.importorskip("playwright")

from playwright.sync_api import sync_playwright
from support.browser import CHROMIUM, FLAGS, PATIENCE
from support.traces import MARKUP, sample_named

from cbf_safety_filter.tools.report import write_report

DRAWN = "Object.fromEntries(replay.data.map((trace) => [trace.name, [...new Set(trace.text)]]))"

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(sample_named(MARKUP), path, notes=[MARKUP])
    trouble = []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=FLAGS, timeout=PATIENCE)
        page = browser.new_page(offline=True, viewport={"width": 1100, "height": 700})
        page.set_default_timeout(PATIENCE)
        page.on("console", lambda line: line.type == "error" and trouble.append(line.text))
        page.on("pageerror", lambda error: trouble.append(error.message))
        page.on("request", lambda sent: sent.url == path.as_uri() or trouble.append(sent.url))
        page.goto(path.as_uri())
        wait_for_time(page, "1.10")  # it opens at the least clearance
        yield page, trouble
        browser.close()


@pytest.fixture
def page(opened):
    """The page, which must cause no error and no request."""
    yield opened[0]
    assert opened[1] == []


def wait_for_time(page, text):
    page.locator("#time", has_text=f"{text} s").wait_for()


def seek(page, t):
    page.locator("#position").fill(f"{t:g}")
    wait_for_time(page, f"{t:.2f}")


def red_pixels(page):
    """Where the picture shows an obstacle."""
    picture = imread(io.BytesIO(page.locator("#replay").screenshot()))
    return picture[..., 0] - picture[..., 1:3].max(axis=2) > 0.15


def test_names_stay_text(page):
    seek(page, 1.1)
    assert page.text_content("#title") == MARKUP
    assert page.text_content("#limiting") == f"link {MARKUP} / {MARKUP}"
    assert page.text_content("#notes") == page.text_content("tr:last-child td >> nth=-5") == MARKUP
    assert f"joint {MARKUP}, rad/s" in page.locator("#plots .annotation").all_text_contents()

    box = page.locator("#replay").bounding_box()
    y, x = np.median(np.nonzero(red_pixels(page)), axis=1)
    page.mouse.move(box["x"] + x, box["y"] + y, steps=3)
    assert page.text_content("#replay .hovertext") == MARKUP
    page.mouse.move(0, 0)
    assert page.locator("img, a").count() == 0
    assert page.evaluate("window.ran") is None


def test_the_replay_shows_the_scene_of_its_time(page):
    seek(page, 1.1)
    drawn, with_crate = page.evaluate(DRAWN), red_pixels(page).sum()
    assert drawn["obstacle"] == ["crate"]
    assert len(drawn["limitedLink"]) == len(drawn["limitingObstacle"]) == 1
    assert page.text_content("#clearance") == "Clearance 24.6 mm"
    assert with_crate > 500
    seek(page, 2.5)
    assert "crate" not in page.evaluate(DRAWN)["obstacle"]
    assert page.text_content("#status") == "ok"


def test_it_plays_to_the_end_and_keeps_the_camera(page):
    seek(page, 2.5)
    camera = "replay.layout.scene.camera.eye"
    before, box = page.evaluate(camera), page.locator("#replay").bounding_box()
    page.mouse.move(box["x"] + 50, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 150, box["y"] + 50, steps=3)
    page.mouse.up()
    turned = page.evaluate(camera)
    page.click("#play")
    wait_for_time(page, "2.95")
    assert page.text_content("#play") == "Play"
    assert page.evaluate(camera) == turned != before


def test_the_table_and_the_plots_move_the_replay(page):
    page.click("tbody tr:last-child")
    wait_for_time(page, "2.80")
    area = page.locator("#plots .nsewdrag").first
    box = area.bounding_box()
    position = {"x": box["width"] * 2.0 / 2.95, "y": 40}
    area.hover(position=position)
    page.locator("#plots .hovertext").first.wait_for()
    page.mouse.down()
    page.mouse.up()
    wait_for_time(page, "2.00")
    assert page.locator("#cursor").bounding_box()["x"] == pytest.approx(
        box["x"] + position["x"], abs=2
    )
