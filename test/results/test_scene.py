"""What the 3D view is given to draw, read back from the page."""

import base64
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree
from support import map_parts, surveys, towers

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.layers.cloud import PointMap
from planeslam_ros.mapping.layers.storey_layers import StoreyLayers
from planeslam_ros.mapping.snapshot import Edge
from planeslam_ros.results import scene
from planeslam_ros.results.page_scene import scene_json
from planeslam_ros.results.top_view import TopView
from planeslam_ros.results.writer import write_results
from planeslam_ros.settings import Settings
from planeslam_ros.simulation.building import Building, Space

VOXEL = Settings().map.voxel


def scenes_of(snapshot, layers=None):
    layers = layers or surveys.layers_of(snapshot)
    return scene.storey_scenes(snapshot, snapshot.trajectory(), snapshot.frames(), layers, VOXEL)


def data_in(folder):
    return json.loads(re.search(r'id="scene">(.*?)</script>', (folder / "report.html").read_text())[1])


def unpacked(text, kind="<f4", width=3):
    return np.frombuffer(base64.b64decode(text), kind).reshape(-1, width)


def places_of(points):
    return points["middle"] + points["step"] * unpacked(points["places"], "<i2")


def length_of(steps):
    return np.linalg.norm(steps[:, 1] - steps[:, 0], axis=1).sum()


@pytest.fixture(scope="module")
def room():
    """Along y, so that the base's x is the map's y."""
    return surveys.survey(Building((Space(-2, -2, 2, 8),), height=3.0), surveys.along((0, 0), (0, 7), step=1), "lidar")


def test_any_first_part_of_a_spread_is_even_and_has_no_index_twice():
    for total in (0, 1, 2, 6, 1024, *np.random.default_rng(0).integers(100, 50_000, 30).tolist()):
        order = scene.spread(total, 10**9)
        assert sorted(order.tolist()) == list(range(total))
        if total >= 100:
            assert np.diff([0, *np.sort(order[:20]), total]).max() < 2.5 * total / 20


def test_points_and_planes_reach_the_page_within_a_millimetre_with_their_colours(room):
    red = [replace(k, colours=np.tile(np.uint8([200, 30, 10]), (len(k.points), 1))) for k in room.keyframes]
    snapshot = replace(room, keyframes=tuple(red))
    layers = surveys.layers_of(snapshot)
    view = TopView.of(snapshot, snapshot.trajectory(), snapshot.frames(), layers, 0)
    data = json.loads(scene_json(scenes_of(snapshot, layers), [view]))
    (storey,) = data["storeys"]
    distances, rows = cKDTree(layers.cloud().points).query(places_of(storey["points"]))
    assert distances.max() < 1e-3
    assert len(set(rows.tolist())) == len(layers.cloud().points)
    assert unpacked(storey["points"]["normals"], "i1") / 127 == pytest.approx(layers.cloud().normals[rows], abs=0.005)
    assert np.unique(unpacked(storey["points"]["colours"], "u1"), axis=0).tolist() == [[200, 30, 10]]
    planes = unpacked(storey["planes"], width=13)
    assert planes[:, :3] == pytest.approx(layers.planes().centres, abs=1e-3)
    assert planes[:, 3:9] == pytest.approx(layers.planes().ellipses.reshape(-1, 6), abs=1e-3)
    assert data["cut"] == 2.0


def test_a_free_direction_is_turned_into_the_map_and_a_closure_joins_its_keyframes(room):
    snapshot = surveys.with_free_directions(room, [4])
    (drawn,) = scenes_of(replace(snapshot, edges=(*room.edges, Edge(1, 6, np.eye(4), np.eye(6), True))))
    assert drawn.free == pytest.approx(np.array([[[0, 4, 0], [0, 1, 0]]]), abs=1e-6)
    assert drawn.steps[drawn.styles == 1] == pytest.approx(np.array([[[0, 3, 0], [0, 4, 0]]]), abs=1e-6)
    assert length_of(drawn.steps[drawn.styles == 0]) == pytest.approx(5.0)
    assert drawn.loops == pytest.approx(np.array([[[0, 1, 0], [0, 6, 0]]]))


def test_a_localised_run_shows_the_stored_map_and_only_its_own_located_path(room):
    (drawn,) = scenes_of(replace(room, inherited=3, unlocated=frozenset({3})))
    assert drawn.start == pytest.approx(np.array([[0, 4, 0]]), abs=1e-6)
    assert length_of(drawn.steps) == pytest.approx(2.0)
    assert drawn.points.places[:, 1].min() == pytest.approx(-2.0, abs=0.1)


@pytest.mark.thorough
def test_no_step_leads_from_one_run_of_a_merged_map_to_the_next(tmp_path):
    report = write_results(map_parts.small_merger()[2], tmp_path, Settings(), {})
    data = data_in(tmp_path)
    assert length_of(unpacked(data["storeys"][0]["path"][0]).reshape(-1, 2, 3)) == pytest.approx(
        report["path_length_m"], abs=0.05
    )
    assert len(unpacked(data["storeys"][0]["loops"], width=6)) == report["loop_closures"] > 0
    assert data["cut"] is None  # a 2D laser sees no ceiling


def test_a_camera_that_never_learnt_up_is_stood_upright():
    way = surveys.along((0, 0), (1, 0))
    snapshot = surveys.survey(Building((Space(-1, -1, 4, 1),), height=2.4), way, "depth")
    snapshot = surveys.moved(snapshot, pose.inverse(snapshot.poses[0] @ snapshot.keyframes[0].base_from_sensor))
    (drawn,) = scenes_of(replace(snapshot, keyframes=tuple(replace(k, up=None) for k in snapshot.keyframes)))
    on_floor = drawn.points.normals[:, 2] > 0.9
    assert on_floor.mean() > 0.1
    assert np.median(drawn.points.heights[on_floor]) < 0.3


def test_the_cut_follows_a_floor_that_rises():
    way = towers.along((0, 0, 0), (16, 0, 0.8), step=1.0)
    building = Building((Space(-1, -1, 17, 1),), height=20, relief=((0, -10),))
    (drawn,) = scenes_of(surveys.survey(building, way, "laser"))
    assert np.ptp(drawn.points.places[:, 2]) == pytest.approx(0.8, abs=0.05)
    low, high = (np.median(drawn.points.heights[np.abs(drawn.points.places[:, 0] - x) < 1]) for x in (2, 14))
    assert high == pytest.approx(low, abs=0.15)


@pytest.mark.thorough
def test_a_building_of_a_million_coloured_points_makes_a_page_under_10_mb(room, tmp_path, monkeypatch):
    rng, count = np.random.default_rng(0), 1_000_000
    places = np.c_[np.linspace(0, 260, count), rng.uniform(0, 20, count), rng.uniform(0, 3, count)].astype(np.float32)
    cloud = PointMap(places, np.zeros_like(places), np.ones(count), rng.integers(0, 256, (count, 3), np.uint8))
    snapshot = surveys.first(towers.lifted(3.0), 3)
    monkeypatch.setattr(StoreyLayers, "cloud", lambda _: cloud)
    write_results(snapshot, tmp_path, Settings(), {})
    assert (tmp_path / "report.html").stat().st_size < 7e6
    shown = places_of(data_in(tmp_path)["storeys"][0]["points"])
    assert len(shown) == scene.MAX_POINTS
    for part in (shown, shown[: len(shown) // 16]):
        assert np.histogram(part[:, 0], 10, (0, 260))[0] == pytest.approx(len(part) / 10, rel=0.02)


def test_hours_of_path_are_thinned_and_keep_their_length(room):
    angles = np.arange(200_000) * 0.01  # 20 km round a circle
    trajectory = np.zeros((len(angles), 8))
    trajectory[:, [1, 2, 7]] = np.c_[10 * np.cos(angles), 10 * np.sin(angles), np.ones(len(angles))]
    frames = surveys.with_free_directions(room, [0]).frames()[:1].repeat(len(angles))
    (drawn,) = scene.storey_scenes(room, trajectory, frames, surveys.layers_of(surveys.first(room, 1)), VOXEL)
    assert len(drawn.steps) == pytest.approx(scene.MAX_STEPS, abs=2)
    assert len(drawn.free) == pytest.approx(scene.MAX_FREE_DIRECTIONS, abs=2)
    assert length_of(drawn.steps) == pytest.approx(20_000, rel=0.001)


@pytest.mark.thorough
def test_every_point_is_on_one_storey_and_the_cut_spares_the_stairs():
    snapshot = towers.climbed("lidar")
    layers = surveys.layers_of(snapshot)
    lower, upper = scenes_of(snapshot, layers)
    assert len(lower.points.places) + len(upper.points.places) == len(layers.cloud().points)
    assert len(lower.planes) + len(upper.planes) == len(layers.planes())
    x, _, z = lower.points.places.T
    treads = (x < -0.2) & (z > 2.0) & (z < 2.8) & (lower.points.heights == 0)
    assert treads.sum() > 10
    assert np.median(upper.points.places[:, 2] - upper.points.heights) == pytest.approx(towers.RISE, abs=0.1)


@pytest.mark.thorough
def test_an_office_floor_makes_a_page_under_10_mb_with_all_its_points(tmp_path):
    report = write_results(surveys.office("lidar"), tmp_path, Settings(), {})
    assert (tmp_path / "report.html").stat().st_size < 10e6
    assert len(places_of(data_in(tmp_path)["storeys"][0]["points"])) == report["points"]
