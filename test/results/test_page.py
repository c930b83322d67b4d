from dataclasses import replace

import numpy as np
import pytest
from support import browser, surveys, towers

from planeslam_ros.mapping.snapshot import Edge
from planeslam_ros.results.writer import write_results
from planeslam_ros.settings import Settings

AWKWARD = '<b>bold</b> </title></script> "quoted" & $style café'
VIEW = "document.getElementById('map').getAttribute('viewBox').split(' ').map(Number)"


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    snapshot = surveys.with_free_directions(surveys.office("laser"), range(30, 40))
    snapshot = replace(snapshot, edges=(*snapshot.edges, Edge(6, 95, np.eye(4), np.eye(6), True)))
    report = {
        "input": AWKWARD,
        "warnings": [f"nothing on {AWKWARD}"],
        "cpu_seconds": {AWKWARD: 1.5},
        "tracking_cpu_ms_per_frame": 2.25,
    }
    out = tmp_path_factory.mktemp("results")
    write_results(snapshot, out, Settings(), report)
    return (out / "report.html").rename(tmp_path_factory.mktemp("alone") / "report.html")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with browser.chromium(tmp_path_factory.mktemp("profile")) as tab:
        yield tab


@pytest.fixture
def tab(running, page):
    running.open(page)
    return running


def place_under(tab, x, y):
    matrix = "document.getElementById('map').getScreenCTM().inverse()"
    return tab.value(f"(p => [p.x, p.y])(new DOMPoint({x}, {y}).matrixTransform({matrix}))")


def test_the_page_needs_no_other_file_and_raises_no_error(tab, page):
    asked = [event["request"]["url"] for event in tab.told("Network.requestWillBeSent")]
    assert [url for url in asked if not url.startswith("data:")] == [page.as_uri()]
    assert tab.told("Runtime.exceptionThrown") == tab.told("Log.entryAdded") == []
    assert tab.value("document.getElementById('scale').textContent").endswith(" m")


def test_without_webgl_the_page_is_the_top_view_and_says_so(tab):
    assert tab.value("byId('fallback').innerText").startswith("No 3D view: this browser gives no WebGL.")
    assert [tab.box(part)["width"] > 0 for part in ("#map", "#orbit", "#modes", "#cut")] == [True, False, False, False]


def test_names_stay_text(tab):
    assert tab.value("document.title") == f"planeslam: {AWKWARD}"
    assert tab.value("document.querySelector('h1').textContent") == AWKWARD
    assert tab.value("document.querySelector('#warnings li').textContent") == f"nothing on {AWKWARD}"
    assert tab.value("document.querySelector('#timing td').textContent") == AWKWARD
    assert tab.value("document.querySelectorAll('h1 *, li *, td b').length") == 0


def test_the_map_shows_degeneracy_loops_and_rooms(tab):
    length = "document.querySelector('{}').getTotalLength()".format
    assert tab.value(length(".free-1")) == pytest.approx(7.0, abs=0.3)
    assert tab.value(length(".free-2")) == 0
    assert tab.value(length("#loops .link")) > 0
    assert tab.value("document.querySelectorAll('#rooms polygon').length") >= 6
    assert "2.2 ms" in tab.value("document.body.innerText")


def test_the_wheel_zooms_about_the_pointer(tab):
    x, y = np.add(tab.middle_of("#map"), (150, 60)).tolist()
    before, width = place_under(tab, x, y), tab.value(VIEW)[2]
    tab.mouse("mouseWheel", x, y, deltaX=0, deltaY=-400)
    assert tab.value(VIEW)[2] < 0.6 * width
    assert place_under(tab, x, y) == pytest.approx(before, abs=0.05)


def test_dragging_pans_and_fit_goes_back(tab):
    x, y = tab.middle_of("#map")
    home, held = tab.value(VIEW), place_under(tab, x, y)
    tab.mouse("mousePressed", x, y, button="left", clickCount=1)
    tab.mouse("mouseMoved", x + 120, y - 80, button="left")
    tab.mouse("mouseReleased", x + 120, y - 80, button="left", clickCount=1)
    assert place_under(tab, x + 120, y - 80) == pytest.approx(held, abs=0.05)
    tab.click("#fit")
    assert tab.value(VIEW) == home


def test_a_room_in_the_list_is_zoomed_to_and_a_layer_can_be_hidden(tab):
    tab.click('[data-room="0"]')
    x, y, width, height = tab.value(VIEW)
    assert (x + width / 2, -y - height / 2) == pytest.approx((1.5, -3.3), abs=0.5)
    tab.click('[data-layer="path"]')
    assert tab.value("getComputedStyle(document.getElementById('path')).display") == "none"


def test_one_storey_is_shown_at_a_time_by_the_picker_or_by_a_room_in_the_list(running, tmp_path):
    write_results(towers.lifted(-3.0), tmp_path, Settings(), {})
    running.open(tmp_path / "report.html")
    groups = "[...document.querySelectorAll('#map [data-storey]')]"
    shown = f"[...new Set({groups}.filter(g => getComputedStyle(g).display != 'none').map(g => g.dataset.storey))]"
    picker = "document.getElementById('storey')"
    assert (running.value(shown), running.value(f"{picker}.value")) == (["1"], "1")
    assert running.value("document.querySelector('#exits [data-storey=\"1\"] text').textContent") == "lift to 0"
    running.value(f"{picker}.value = '0', {picker}.dispatchEvent(new Event('change'))")
    assert running.value(shown) == ["0"]
    running.click('[data-room="1"]')
    assert (running.value(shown), running.value(f"{picker}.value")) == (["1"], "1")
    assert running.told("Runtime.exceptionThrown") == []
