"""The 3D view in Chromium: real input goes in, and the pixels on the screen are read."""

import json
import re
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageColor
from support import browser, readme_picture, surveys, towers

from planeslam_ros.cli.main import main
from planeslam_ros.mapping.snapshot import Edge
from planeslam_ros.results import three_js
from planeslam_ros.results.top_view import LOOP, PAPER, PATH_STYLES, WALL
from planeslam_ros.results.writer import write_results
from planeslam_ros.settings import Settings
from planeslam_ros.simulation import scenes
from planeslam_ros.simulation.building import Building, Space

ROOT = Path(__file__).parents[2]
HELD, FREE = (colour for _, colour in PATH_STYLES[:2])
SHIFT = 8  # DevTools' bit for the key
CAMERA = "(({yaw, pitch, distance, target}) => ({yaw, pitch, distance, target: target.toArray()}))(orbitView)"


@pytest.fixture(scope="module")
def walk():
    """Through a room 3 m high, with a direction free at x = 4 and a closure from (0, 0) to (5, 2)."""
    way = surveys.along((0, 0), (5, 0), (5, 3), step=1.0)
    snapshot = surveys.survey(Building((Space(-2, -3, 7, 4),), height=3.0), way, "lidar", surveys.Vlp16(firings=300))
    snapshot = surveys.with_free_directions(snapshot, [3, 4])
    snapshot.keyframes[4].frames["weakest_axis"] = snapshot.keyframes[3].frames["weakest_axis"] = (0, 1, 0)
    return replace(snapshot, edges=(*snapshot.edges, Edge(0, 7, np.eye(4), np.eye(6), True)))


@pytest.fixture(scope="module")
def page(walk, tmp_path_factory):
    out = tmp_path_factory.mktemp("results")
    write_results(walk, out, Settings(), {"input": "a room", "warnings": ["a long sentence about a fault " * 9] * 3})
    return (out / "report.html").rename(tmp_path_factory.mktemp("alone") / "report.html")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with browser.chromium(tmp_path_factory.mktemp("profile"), webgl=True) as tab:
        yield tab


def opened(tab, page, screen="small"):
    tab.screen(screen)
    tab.open(page)
    return tab


def on_screen(tab, *place):
    across, up, _ = tab.value(f"new THREE.Vector3(...{list(place)}).project(orbitView.camera).toArray()")
    box = tab.box("#orbit")
    return box["x"] + box["width"] * (1 + across) / 2, box["y"] + box["height"] * (1 - up) / 2


def pixels(tab):
    """Of the window, with all points drawn, as they are once the view is at rest."""
    tab.drawn()
    tab.value("orbitView.drawnShare < 1 && orbitView.draw(1)")
    return np.asarray(tab.screenshot(), int)


def has(image, colour, at, reach=2):
    x, y = map(round, at)
    near = image[y - reach : y + reach + 1, x - reach : x + reach + 1]
    return bool((np.abs(near - ImageColor.getrgb(colour)).max(2) < 30).any())


def drawn_share(tab, image):
    """Of the canvas between its buttons and its hint."""
    box = tab.box("#orbit")
    inner = image[round(box["top"]) + 45 : round(box["bottom"]) - 30, round(box["left"]) + 1 : round(box["right"]) - 60]
    return (inner != ImageColor.getrgb(PAPER)).any(2).mean()


def faults(tab):
    """Without a graphics card, Chromium itself reads each frame back, and warns of that."""
    logged = [each for each in tab.told("Log.entryAdded") if "GPU stall due to ReadPixels" not in each["entry"]["text"]]
    return tab.told("Runtime.exceptionThrown") + tab.told("Runtime.consoleAPICalled") + logged


def shows_top_view(tab):
    return tab.box("#map")["width"] > 0 and tab.box("#orbit")["width"] == tab.box("#modes")["width"] == 0


def test_the_page_opens_in_3d_offline_and_each_layer_is_in_its_place_until_it_is_switched_off(running, page):
    tab = opened(running, page)
    asked = [event["request"]["url"] for event in tab.told("Network.requestWillBeSent")]
    assert [url for url in asked if not url.startswith("data:")] == [page.as_uri()]
    assert "Three.js Authors\n * SPDX-License-Identifier: MIT" in page.read_text()
    marks = {
        "path": [(HELD, (1.5, 0, 0)), (FREE, (3.4, 0, 0))],
        "free": [(WALL, (4, 0.4, 0))],
        "loops": [(LOOP, (2.5, 1, 0))],
    }
    image, shares = pixels(tab), {}
    for layer in ("free", "path", "loops", "points", "planes"):
        places = [(colour, on_screen(tab, *place)) for colour, place in marks.get(layer, ())]
        assert all(has(image, *mark) for mark in places), layer
        before = drawn_share(tab, image)
        tab.click(f'[data-layer="{layer}"]')
        image = pixels(tab)
        assert not any(has(image, *mark) for mark in places), layer
        shares[layer] = before, drawn_share(tab, image)
    assert shares["points"][0] > shares["planes"][0] > 0.1
    assert shares["planes"][1] == 0
    assert faults(tab) == []


@pytest.mark.thorough
def test_the_cut_takes_the_ceiling_off_and_can_be_moved(running, page):
    tab = opened(running, page)
    assert tab.value("byId('cut-value').textContent") == "2.0 m"
    for layer in ("path", "free", "loops", "planes"):
        tab.value(f"document.querySelector('[data-layer={layer}]').click()")
    # From far to one side, a row of pixels is a height.
    tab.value("Object.assign(orbitView, {pitch: 0, distance: 400, homeDistance: 100}).target.set(2.5, 0, 1.5)")
    tab.value("orbitView.camera.zoom = 30; orbitView.steered()")

    def height_shown():
        image, (x, floor), metre = pixels(tab), on_screen(tab, 2.5, 0, 0), on_screen(tab, 2.5, 0, 1)[1]
        top = round(tab.box("#orbit")["top"]) + 1
        is_drawn = (image[top:, round(x) - 100 : round(x) + 100] != ImageColor.getrgb(PAPER)).any((1, 2))
        return (floor - top - is_drawn.argmax()) / (floor - metre)

    assert height_shown() == pytest.approx(2.0, abs=0.06)
    tab.click("#cut")
    assert height_shown() == pytest.approx(3.0, abs=0.08)
    tab.click("#cut-height")
    tab.value("document.querySelector('[data-layer=planes]').click()")
    assert tab.value("byId('cut-height').valueAsNumber") == pytest.approx(1.6, abs=0.11)
    assert height_shown() == pytest.approx(tab.value("byId('cut-height').valueAsNumber"), abs=0.06)


def test_the_mouse_and_the_keyboard_turn_pan_and_zoom_and_fit_goes_back(running, page):
    tab = opened(running, page)
    home, (x, y) = tab.value(CAMERA), tab.middle_of("#orbit")
    tab.drag((x, y), (x + 100, y + 50))
    turned = tab.value(CAMERA)
    assert turned == home | {"yaw": pytest.approx(home["yaw"] - 0.6), "pitch": pytest.approx(home["pitch"] + 0.3)}
    assert has(pixels(tab), FREE, on_screen(tab, 3.4, 0, 0))

    for how in ({"button": "right"}, {"modifiers": SHIFT}):
        held = tab.value(CAMERA)["target"]
        tab.drag((x, y), (x + 30, y - 20), **how)
        assert on_screen(tab, *held) == pytest.approx((x + 30, y - 20), abs=2)
    at = on_screen(tab, *held)
    tab.mouse("mouseWheel", *at, deltaX=0, deltaY=-200)
    assert tab.value(CAMERA)["distance"] == pytest.approx(home["distance"] * np.exp(-0.4))
    assert on_screen(tab, *held) == pytest.approx(at, abs=2)

    tab.key("0")
    assert tab.value(CAMERA) == home
    tab.key("ArrowRight")
    tab.key("+")
    assert tab.value(CAMERA) == home | {
        "yaw": pytest.approx(home["yaw"] + 0.36),
        "distance": pytest.approx(home["distance"] / 1.5),
    }
    tab.click("#fit")
    assert tab.value(CAMERA) == home

    tab.click("button[data-mode=top]")
    assert (tab.box("#map")["width"] > 0, tab.box("#orbit")["width"]) == (True, 0)
    tab.click("button[data-mode=orbit]")
    assert (tab.box("#map")["width"], tab.value(CAMERA)) == (0, home)


@pytest.mark.thorough
def test_on_a_phone_the_map_is_on_the_first_screen_and_fingers_steer_it_or_scroll_the_page(running, page):
    tab = opened(running, page, "phone")
    width, height = browser.SCREENS["phone"]
    assert tab.value("document.documentElement.scrollWidth") == width
    assert tab.box("#orbit")["top"] < 100
    assert tab.box("#warned")["bottom"] < tab.box("#controls")["bottom"] < height

    home, (x, y) = tab.value(CAMERA), tab.middle_of("#orbit")
    tab.swipe([(x - 30, y), (x + 30, y)], [(x - 60, y - 80), (x + 60, y - 80)])
    assert tab.value(CAMERA)["distance"] == pytest.approx(home["distance"] / 2)
    assert on_screen(tab, *home["target"]) == pytest.approx((x, y - 80), abs=10)
    tab.swipe([(x, y)], [(x + 100, y)])
    assert tab.value(CAMERA)["yaw"] == pytest.approx(home["yaw"] - 0.6)
    assert tab.value("[scrollY, visualViewport.scale]") == [0, 1]
    steered = tab.value(CAMERA)
    tab.swipe([(x, y)], [(x, y - 160)])
    assert tab.value("scrollY") > 100
    assert tab.value(CAMERA) == steered

    tab = opened(running, page, "phone")
    tab.click("button[data-mode=top]")
    metres = tab.value("topView.box.width")
    tab.swipe([(x - 30, y), (x + 30, y)], [(x - 60, y), (x + 60, y)])
    assert tab.value("topView.box.width") == pytest.approx(metres / 2, rel=1e-3)
    tab.swipe([(x, y)], [(x, y - 160)])
    assert tab.value("scrollY") > 100


@pytest.mark.thorough
def test_the_picker_shows_all_storeys_or_one(running, tmp_path):
    write_results(towers.lifted(-3.0), tmp_path, Settings(), {})
    tab = opened(running, tmp_path / "report.html")
    tab.drawn()
    tab.value("orbitView.steered(); byId('storey').focus()")
    for storey, shown in (("all", [True, True]), ("1", [False, True]), ("0", [True, False])):
        assert tab.value("byId('storey').value") == storey
        image = pixels(tab)
        assert [has(image, HELD, on_screen(tab, 3, 0, z)) for z in (-3, 0)] == shown
        tab.key("ArrowDown", windowsVirtualKeyCode=40)
    tab.click('[data-room="1"]')
    assert tab.value("[viewer.dataset.mode, byId('storey').value]") == ["top", "1"]


@pytest.mark.thorough
def test_slow_frames_thin_the_points_and_all_return_at_rest(running, page):
    """The page's clock is replaced, so that the test does not depend on this machine's speed."""
    tab = opened(running, page)
    drawn = "orbitView.renderer.info.render.points"
    tab.value("var now = 0; performance.now = () => (now += 100); orbitView.draw(1)")
    everything = tab.value(drawn)
    turn = "new Promise(done => { orbitView.drag(1, 0); requestAnimationFrame(() => done(%s)) })"
    assert [tab.value(turn % drawn) for _ in range(7)][-1] == pytest.approx(everything / 16, abs=1)
    tab.value("new Promise(done => { orbitView.renderer.render = () => done() })")
    assert tab.value("orbitView.layers[0].points.geometry.drawRange.count") == everything


@pytest.mark.thorough
@pytest.mark.parametrize("keyframes", [0, 1])
def test_an_empty_map_and_one_of_a_single_keyframe_are_drawn(running, walk, tmp_path, keyframes):
    write_results(surveys.first(walk, keyframes), tmp_path, Settings(), {})
    tab = opened(running, tmp_path / "report.html")
    assert (drawn_share(tab, pixels(tab)) > 0.01) == bool(keyframes)
    assert np.isfinite(tab.value("orbitView.camera.position.toArray()")).all()
    assert faults(tab) == []


@pytest.mark.thorough
def test_coloured_points_are_drawn_in_their_colours(running, walk, tmp_path):
    red = [replace(k, colours=np.tile(np.uint8([200, 30, 10]), (len(k.points), 1))) for k in walk.keyframes]
    write_results(replace(walk, keyframes=tuple(red)), tmp_path, Settings(), {})
    tab = opened(running, tmp_path / "report.html")
    assert has(pixels(tab), "#b41b09", on_screen(tab, 2.5, 4, 0.6), reach=4)  # shaded by up to a fifth


@pytest.mark.thorough
def test_when_webgl_is_lost_the_top_view_takes_over(running, page):
    tab = opened(running, page)
    lost = "byId('orbit').addEventListener('webglcontextlost', () => done()); orbitView.renderer.forceContextLoss()"
    tab.value(f"new Promise(done => {{ {lost} }})")
    assert shows_top_view(tab)
    assert "took WebGL away" in tab.value("byId('fallback').innerText")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("viewer", "in_warning", "on_page"),
    [
        (None, "is not installed; run `pip install", "the warnings say why"),
        ("<script type=module>import 'three'</script>", "three.js was not found", "the warnings say why"),
        ("/**\n * @license\n * MIT\n */\n!function(t){t.THREE={}}(self)", None, "WebGLRenderer is not a constructor"),
    ],
    ids=["missing", "rearranged", "changed"],
)
def test_without_its_library_the_results_are_whole_and_the_page_says_why(
    running, walk, tmp_path, monkeypatch, viewer, in_warning, on_page
):
    monkeypatch.setattr(three_js, "CARRIER", "other_carrier")
    if viewer:
        archive = tmp_path / "other_carrier" / three_js.ARCHIVE
        archive.parent.mkdir(parents=True)
        (tmp_path / "other_carrier" / "__init__.py").touch()
        with zipfile.ZipFile(archive, "w") as written:
            written.writestr(three_js.MEMBER, viewer)
        monkeypatch.syspath_prepend(tmp_path)
    report = write_results(surveys.first(walk, 1), tmp_path, Settings(), {})
    assert {"trajectory.tum", "map.ply", "report.html"} <= set(report["outputs"])
    assert [in_warning in line for line in report["warnings"]] == ([True] if in_warning else [])
    assert "other_carrier" not in sys.modules
    tab = opened(running, tmp_path / "report.html")
    assert shows_top_view(tab)
    assert on_page in tab.value("byId('fallback').innerText")


@pytest.mark.thorough
def test_a_truth_that_does_not_fit_costs_no_result(walk, tmp_path):
    report = write_results(surveys.first(walk, 1), tmp_path, Settings(), {}, truth=tmp_path / "absent.tum")
    assert (report["errors"], "report.html" in report["outputs"]) == ([], True)
    assert report["warnings"][0].startswith("the trajectory was not scored: ")


@pytest.mark.thorough
def test_the_demos_page_has_a_title_and_the_error_that_the_demo_prints(running, tmp_path, monkeypatch, capsys):
    short = replace(scenes.simulate("demo"), seconds=1.0)
    monkeypatch.setattr(scenes, "simulate", lambda _: short)
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out.partition("against the simulated truth:\n")[2].splitlines()
    tab = opened(running, tmp_path / "report.html")
    title = "A simulated walk through a lab, a bare corridor and a lobby"
    assert tab.value("[document.title, document.querySelector('h1').textContent]") == [f"planeslam: {title}", title]
    assert tab.value("byId('error').textContent") == f"Error: {printed[0]}"
    assert float(re.search(r"ATE +([\d.]+) m", printed[0])[1]) < 0.02
    assert tab.value("document.querySelector('#errors pre').textContent").splitlines() == printed
    assert json.loads((tmp_path / "report.json").read_text())["errors"] == printed


def test_the_readme_has_a_small_picture_of_the_3d_view_and_the_docs_name_viewers():
    assert re.search(r'<img src="docs/images/demo.png"[^>]* alt="[^"]*3D view', (ROOT / "README.md").read_text())
    assert (ROOT / "docs/images/demo.png").stat().st_size < 150_000
    assert all(name in (ROOT / "docs/results.md").read_text() for name in ("CloudCompare", "MeshLab", "open3d draw"))


@pytest.mark.thorough
def test_the_readmes_picture_is_what_the_demos_page_shows(running, tmp_path):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    pictures = readme_picture.picture_of(running, tmp_path / "report.html"), Image.open(ROOT / "docs/images/demo.png")
    shown, kept = (np.asarray(each.convert("RGB").resize((40, 26), Image.Resampling.BOX), int) for each in pictures)
    assert np.abs(shown - kept).mean() < 3  # of 255; fonts differ between machines
