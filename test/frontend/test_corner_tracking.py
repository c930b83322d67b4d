"""e-SLAM's front end, on simulated sweeps."""

import math
from dataclasses import replace

import numpy as np
import pytest

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.lidar import axes
from planeslam_ros.frontend.lidar.corner_tracker import CornerTracker, KalmanPredictor
from planeslam_ros.frontend.lidar.corners import correlate, histogram_peaks, most_significant_corner
from planeslam_ros.frontend.lidar.frontend import LidarFrontend
from planeslam_ros.frontend.lidar.walls import aspect_ratio_condition, find_walls
from planeslam_ros.frontend.surface import Surface
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.settings.ranging import LidarSettings
from planeslam_ros.simulation.building import Box, Building, Person, Space, Wall
from planeslam_ros.simulation.route import Route
from planeslam_ros.simulation.scanners import Vlp16
from planeslam_ros.simulation.simulation import Simulation

LIDAR = Vlp16(firings=600, max_range=15.0, mount=(0.0, 0.0, 1.3, 0.0, 0.0, 0.0))
ROOM = Building((Space(-3, -2, 5, 4),))
UP = np.array([0.0, 0.0, 1.0])
HERE = np.eye(4)


def surface_of(sweep):
    return LidarFrontend(LidarSettings(), Notices()).mesh(sweep)[0]


def wall_mesh(building, place=HERE):
    surface = surface_of(LIDAR.look(building, place))
    labels = find_walls(surface, UP)
    points, labels = surface.points.reshape(-1, 3)[labels >= 0], labels[labels >= 0]
    return axes.WallQuads(points, labels, Facets.fit(points, labels, np.zeros(len(points), np.float32), np.zeros(3)))


def off_the_walls(points):
    return np.minimum(np.abs(points[:, :2] - (-3, -2)), np.abs(points[:, :2] - (5, 4))).min(axis=1)


def guesses(views):
    """The tracker, its notices and its guesses after (building, pose) views a tenth of a second apart."""
    notices = Notices()
    tracker = CornerTracker(notices)
    sweeps = [LIDAR.look(building, place, seed) for seed, (building, place) in enumerate(views)]
    found = [tracker.track(surface_of(s), 0.1 * k, s.base_from_sensor)[1] for k, s in enumerate(sweeps)]
    return tracker, notices, found


@pytest.mark.parametrize(
    "clutter",
    [
        {"mirrors": (Wall((4.99, 0), (4.99, 1.5), (0.2, 2.4)),)},
        {"people": (Person((2, 1), (2, 2)),)},
        {"boxes": (Box((3, 2), (1.6, 0.8, 0.9)),)},
    ],
    ids=["mirror", "person", "desk"],
)
def test_the_filters_keep_the_walls_alone(clutter):
    building = replace(ROOM, **clutter)
    points = LIDAR.look(building, HERE).points
    assert (off_the_walls(points[np.abs(points[:, 2]) < 1.2]) > 0.5).sum() > 50
    kept = wall_mesh(building).points
    assert len(kept) > 5000
    assert off_the_walls(kept).max() < 0.1


def test_a_stretched_quad_fails_the_aspect_ratio():
    azimuth, height = np.meshgrid(np.radians(np.arange(1.0, 90.0, 0.5)), np.linspace(-0.1, 0.1, 5))
    points = np.dstack((1 / np.tan(azimuth), np.ones_like(azimuth), height / np.sin(azimuth)))  # a wall at y = 1
    kept = aspect_ratio_condition(Surface(points, points, azimuth, azimuth))
    assert not kept[2, 1:6].any()
    assert kept[2, 12:].all()


@pytest.mark.parametrize("degrees", [-40, 0, 17])
def test_the_smallest_box_gives_the_axes_of_the_room(degrees):
    mesh = wall_mesh(ROOM, pose.planar(0, 0, math.radians(degrees)))
    assert math.degrees(axes.initial_heading(mesh)) == pytest.approx(degrees, abs=0.6)


def test_the_rotation_search_finds_a_turn_only_within_its_bound():
    mesh = wall_mesh(ROOM, pose.planar(0, 0, 0.1))
    assert axes.search_heading(mesh, 0.0, 0.2) == pytest.approx(0.1, abs=0.01)
    assert axes.search_heading(mesh, 0.0, 0.04) is None


def test_the_floor_normal_comes_from_the_walls():
    tilted = pose.from_vector(np.array([0, 0, 0, 0.03, -0.04, 0.02]))
    assert axes.square_up(wall_mesh(ROOM, tilted).facets) == pytest.approx(tilted[:3, :3], abs=4e-3)


def test_walls_that_do_not_touch_make_a_virtual_corner():
    def corner(building):
        mesh = wall_mesh(building)
        return most_significant_corner(histogram_peaks(mesh, 0), histogram_peaks(mesh, 1))

    meeting = corner(Building(walls=(Wall((3, -2), (3, 2)), Wall((-2, 2), (3, 2)))))
    apart = corner(Building(walls=(Wall((3, -2), (3, 0)), Wall((-2, 2), (1, 2)))))
    assert meeting.position == pytest.approx((3, 2), abs=0.01)
    assert apart.position == pytest.approx((3, 2), abs=0.01)
    assert meeting.real
    assert not apart.real


def test_top_views_correlate_at_the_true_shift():
    before, now = wall_mesh(ROOM), wall_mesh(ROOM, pose.planar(0.62, -0.33, 0))
    assert [correlate(before, now, axis, np.zeros(2)) for axis in (0, 1)] == pytest.approx([0.62, -0.33], abs=0.02)


def test_the_predictor_learns_a_steady_velocity_and_coasts_on_it():
    predictor, velocity = KalmanPredictor(np.zeros(3)), np.array([0.7, -0.2, 2.0])
    for k in range(1, 31):
        predictor.predict(0.1)
        predictor.update(0.1 * k * velocity, np.full(3, k <= 20))
    assert predictor.state == pytest.approx(np.r_[3 * velocity, velocity], abs=0.01)


def test_the_corner_is_handed_on_from_a_room_through_a_door():
    building = Building((Space(0, 0, 4, 4), Space(4, 1, 4.15, 2, "door"), Space(4.15, -3, 6, 7)))
    simulation = Simulation(building, Route(((2, 1.5), (5, 1.5), (5, 3.5)), speed=1.0), (LIDAR,))
    notices = Notices()
    tracker, frontend, corners, estimate = CornerTracker(notices), LidarFrontend(LidarSettings(), notices), set(), None
    for sweep in simulation.measurements():
        surface, stamp, _ = frontend.mesh(sweep)
        guess = tracker.track(surface, stamp, sweep.base_from_sensor)[1]
        estimate = simulation.pose_at(stamp) if guess is None else estimate @ guess.previous_from_base
        corners.add(tuple(pose.apply(estimate, tracker.corner)[:2].round()))
    assert len(corners) > 1
    assert np.abs(pose.difference(estimate, simulation.pose_at(stamp))).max() < 0.03
    assert not notices.lines()


def test_a_jolt_beyond_the_search_radius_is_found_by_correlation_and_reported():
    _, notices, found = guesses([(ROOM, HERE)] * 3 + [(ROOM, pose.planar(0.6, 0, 0))])
    assert found[-1].previous_from_base[:2, 3] == pytest.approx((0.6, 0), abs=0.02)
    assert "top views" in notices.texts["corner lost"]


def test_a_turn_beyond_the_bound_is_found_by_the_box_and_reported():
    turned = pose.planar(0, 0, 0.6)
    _, notices, found = guesses([(ROOM, HERE)] * 3 + [(ROOM, turned)])
    assert found[-1].previous_from_base == pytest.approx(turned, abs=0.02)
    assert "turned faster" in notices.texts["corner lost"]


def test_the_axes_are_found_anew_in_a_wing_that_stands_askew():
    askew = Wall((-3, -2), (3, -5)), Wall((-3, -2), (-1, 2))
    square = Wall((3, -2), (3, 2)), Wall((0, 2), (3, 2))
    moved = pose.planar(0.05, 0.05, 0.02)
    views = [(square, HERE), (square + askew, HERE), (askew, HERE), (askew, moved)]
    _, _, found = guesses([(Building(walls=walls), place) for walls, place in views])
    assert np.linalg.multi_dot([guess.previous_from_base for guess in found[1:]]) == pytest.approx(moved, abs=0.02)


def long_wall(y, degrees=0.0):
    rise = 30 * math.tan(math.radians(degrees))
    return Wall((-30, y - rise), (30, y + rise))


@pytest.mark.parametrize(
    "building",
    [
        Building(walls=(long_wall(2),), floor=False, ceiling=False),
        Building(walls=(long_wall(2), long_wall(-2)), floor=False, ceiling=False),
        Building(walls=(long_wall(2), long_wall(-2, 3)), floor=False, ceiling=False),
        Building((Space(-30, -1, 30, 1),)),
    ],
    ids=["one wall", "parallel walls", "false pair", "corridor"],
)
def test_walls_of_one_direction_give_the_motion_across_them_and_a_notice(building):
    tracker, notices, found = guesses([(building, HERE), (building, pose.planar(0.0, 0.05, 0.02))])
    step = pose.to_vector(found[-1].previous_from_base)
    assert step[1] == pytest.approx(0.05, abs=0.02)  # walls 3 degrees apart smear each other's peak
    assert step[5] == pytest.approx(0.02, abs=0.003)
    variances, directions = np.linalg.eigh(found[-1].covariance)
    assert variances[-2] < 1e-3 < 1e3 < variances[-1]
    assert abs(directions[0, -1]) > 0.99
    assert tracker.corner is None
    assert "corner lost" in notices.texts


def test_a_corner_holds_the_whole_motion():
    building = Building(walls=(Wall((3, -4), (3, 2)), Wall((-4, 2), (3, 2))))
    moved = pose.planar(0.08, -0.05, 0.03)
    tracker, notices, found = guesses([(building, HERE), (building, moved)])
    assert found[-1].previous_from_base == pytest.approx(moved, abs=0.01)
    assert pose.apply(moved, tracker.corner) == pytest.approx((3, 2, 1.3), abs=0.02)
    assert not notices.lines()


@pytest.mark.parametrize(
    "nothing", [Building(ceiling=False), Building(floor=False, ceiling=False)], ids=["floor", "void"]
)
def test_tracking_resumes_after_a_second_without_walls(nothing):
    moved = pose.planar(0.2, 0.1, 0.05)
    _, notices, found = guesses([(nothing, HERE)] + [(ROOM, HERE)] * 3 + [(nothing, HERE)] * 10 + [(ROOM, moved)])
    assert found[:2] == [None, None]
    assert found[8].covariance.diagonal()[[0, 1, 5]].min() > 1e3
    assert np.linalg.multi_dot([guess.previous_from_base for guess in found[2:]]) == pytest.approx(moved, abs=0.02)
    assert notices.counts["corner lost"] == 11
