import json
from dataclasses import replace

import numpy as np
import open3d
import pytest
import yaml
from PIL import Image, ImageColor
from support import surveys

from planeslam_ros.config import load_settings
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.results import files
from planeslam_ros.results.top_view import PATH_STYLES
from planeslam_ros.results.writer import prepare_folder, write_results
from planeslam_ros.settings import Settings
from planeslam_ros.simulation.building import Building, Space


@pytest.fixture(scope="module")
def snapshot():
    return surveys.with_free_directions(surveys.first(surveys.office("lidar"), 16), range(9, 13))


@pytest.fixture(scope="module")
def out(snapshot, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    write_results(snapshot, folder, Settings(), {"frames": np.int64(16), "warnings": ["a warning"], "spare": np.nan})
    return folder


def loaded(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def test_the_report_lists_exactly_the_files_written(out):
    report = loaded(out / "report.json")
    assert sorted(report["outputs"]) == sorted(path.name for path in out.iterdir())
    assert (report["omitted"], report["warnings"], report["spare"]) == ({}, ["a warning"], None)
    assert (report["frames"], report["dropped_frames"], report["loop_closures"]) == (16, 0, 0)
    assert report["degenerate_share"] == 0.25
    assert load_settings(out / "config.yaml", {}) == Settings()


def test_trajectories_and_degeneracy_go_row_for_row(out, snapshot):
    table = np.genfromtxt(out / "degeneracy.csv", delimiter=",", names=True)
    assert table.dtype.names == ("stamp", "free_translations", "free_rotations", "axis_x", "axis_y", "axis_z")
    assert np.flatnonzero(table["free_translations"]).tolist() == [9, 10, 11, 12]
    for name in ("trajectory.tum", "odometry.tum"):
        rows = np.loadtxt(out / name)
        assert np.array_equal(rows[:, 0], table["stamp"])
        assert np.allclose([pose.from_row(row) for row in rows[:, 1:]], snapshot.poses, atol=1e-5)


def test_the_grid_loads_by_nav2s_rules_the_right_way_up(out):
    meta = yaml.safe_load((out / "map.yaml").read_text())
    chance = 1 - np.array(Image.open(out / meta["image"]))[::-1] / 255
    cells = np.select([chance >= meta["occupied_thresh"], chance <= meta["free_thresh"]], [100, 0], -1)

    def around(x, y):
        column, row = ((np.array([x, y]) - meta["origin"][:2]) // meta["resolution"]).astype(int)
        return cells[row - 1 : row + 2, column - 1 : column + 2]

    assert (meta["negate"], meta["mode"], meta["origin"][2]) == (0, "trinary", 0)
    assert around(2.2, -3.0).max() == around(2.2, -3.0).min() == 0
    assert around(1.0, -5.5).max() == 100
    assert around(1.0, -5.8).max() == -1


def test_open3d_reads_the_points_and_the_walls(out):
    cloud, walls = open3d.io.read_point_cloud(out / "map.ply"), open3d.io.read_triangle_mesh(out / "walls.ply")
    assert len(cloud.points) == loaded(out / "report.json")["points"]
    assert np.linalg.norm(np.asarray(cloud.points) - (3.9, -3.0, 1.3), axis=1).min() < 0.15
    assert walls.get_surface_area() > 30
    assert walls.has_vertex_colors()


def test_planes_json_gives_the_moments_back(out, snapshot):
    facets, planes = surveys.layers_of(snapshot).planes(), loaded(out / "planes.json")["planes"]
    assert len(planes) == len(facets)
    axes, normal = np.array(planes[0]["axes"]), np.array(planes[0]["normal"])
    spread = axes.T @ axes / 4 + planes[0]["rms"] ** 2 * np.outer(normal, normal)
    assert np.allclose(spread, facets.spreads[0], atol=0.01)


def test_rooms_json_names_rooms_and_their_adjacency(out):
    plan = loaded(out / "rooms.json")
    assert [(room["id"], room["kind"]) for room in plan["rooms"][:2]] == [(0, "room"), (1, "corridor")]
    assert [0, 1] in plan["adjacent"]
    assert np.allclose(np.ptp(plan["rooms"][0]["polygon"], axis=0), (4.9, 4.4), atol=0.4)


def test_the_picture_colours_the_path_by_what_was_free(out):
    picture = np.array(Image.open(out / "map.png"))[:-60]  # without the legend
    held, one, more = ((picture == ImageColor.getrgb(colour)).all(2).sum() for _, colour in PATH_STYLES[:3])
    assert one / (held + one) == pytest.approx(4 / 15, abs=0.06)
    assert more == 0


def test_the_same_map_gives_the_same_bytes(out, snapshot, tmp_path):
    write_results(snapshot, tmp_path, Settings(), {"frames": 16, "warnings": ["a warning"], "spare": None})
    assert [path.name for path in out.iterdir() if path.read_bytes() != (tmp_path / path.name).read_bytes()] == []


@pytest.mark.parametrize("count", [0, 1])
def test_a_run_that_saw_nothing_explains_what_it_leaves_out(snapshot, tmp_path, count):
    write_results(surveys.first(snapshot, 2), tmp_path, Settings(), {})
    blind = surveys.survey(Building(floor=False, ceiling=False), [np.eye(4)], "depth")
    report = write_results(surveys.first(blind, count), tmp_path, Settings(), {}, mesh=True)
    assert report["omitted"]["map.pgm"] == report["omitted"]["map.ply"] == "the sensor saw nothing"
    assert "too few points" in report["omitted"]["mesh.ply"]
    assert sorted(report["outputs"]) == sorted(path.name for path in tmp_path.iterdir())


def test_a_camera_that_never_learnt_up_has_a_picture_but_no_grid(tmp_path):
    snapshot = surveys.first(surveys.office("depth"), 12)
    snapshot = surveys.moved(snapshot, pose.inverse(snapshot.poses[0] @ snapshot.keyframes[0].base_from_sensor))
    snapshot = replace(snapshot, keyframes=tuple(replace(keyframe, up=None) for keyframe in snapshot.keyframes))
    report = write_results(snapshot, tmp_path, Settings(), {})
    assert "up is not known" in report["omitted"]["map.pgm"]
    assert {"map.ply", "map.png", "report.html"} <= set(report["outputs"])


def test_the_surface_mesh_lies_on_the_walls_and_keeps_the_colours(tmp_path):
    poses = [pose.planar(0, 0, heading) for heading in np.arange(0, 6.2, 0.5)]
    snapshot = surveys.survey(Building((Space(-2, -2, 2, 2),)), poses, "depth")
    red = [replace(k, colours=np.tile(np.uint8([255, 0, 0]), (len(k.points), 1))) for k in snapshot.keyframes]
    write_results(replace(snapshot, keyframes=tuple(red)), tmp_path, Settings(), {}, mesh=True)
    mesh = open3d.io.read_triangle_mesh(tmp_path / "mesh.ply")
    x, y, z = np.abs(mesh.vertices).T
    assert np.quantile(np.min([np.abs(x - 2), np.abs(y - 2), z], axis=0), 0.95) < 0.03
    assert 25 < mesh.get_surface_area() < 55
    assert np.allclose(mesh.vertex_colors, (1, 0, 0))


def test_earlier_results_are_refused_and_kept(tmp_path):
    out = tmp_path / "new" / "é x"
    prepare_folder(out)
    (out / "notes.txt").touch()
    prepare_folder(out)
    (out / "map.db").write_text("precious")
    with pytest.raises(PlaneslamError, match=r"already holds results \(map\.db\)"):
        prepare_folder(out)
    with pytest.raises(PlaneslamError, match="it is a file"):
        prepare_folder(out / "map.db")
    assert (out / "map.db").read_text() == "precious"


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "trajectory.tum"
    path.write_text("old")
    with pytest.raises(PlaneslamError, match=r"trajectory\.tum: no space left"), files.atomic(path) as partial:
        partial.write_text("half")
        raise OSError(28, "No space left on device")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("trajectory.tum", "old")]
