"""Hints, and runs that are resumed: the robot claims only what its views or its user vouch for."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from support import surveys
from support.keyframe_walks import as_odometry, mapped, office_walk

from planeslam_ros.api import Mapper, Notices, Pipeline, PlaneslamError, load_settings, open_recording
from planeslam_ros.geometry import pose
from planeslam_ros.settings import Settings
from planeslam_ros.simulation import places
from planeslam_ros.simulation.building import Building, Space
from planeslam_ros.simulation.scanners import Laser, Vlp16

CORRIDOR = Building((Space(-60, -1, 60, 1),))
SHORT_SIGHTED = {"laser": Laser(max_range=5.0), "lidar": Vlp16(firings=450, max_range=6.0), "depth": None}


@functools.cache
def corridor_map(kind):
    return surveys.survey(CORRIDOR, surveys.along((0, 0), (16, 0)), kind, SHORT_SIGHTED[kind])


def in_the_corridor(kind, x, session=0):
    poses = np.array([pose.planar(x, 0.2, 0.1)])
    return as_odometry(surveys.survey(CORRIDOR, poses, kind, SHORT_SIGHTED[kind]).keyframes, poses, session)[0], poses[
        0
    ]


def hinted(prior, keyframe, *hint):
    mapper = Mapper(Settings(), Notices(), prior, localize=True)
    mapper.add(keyframe)
    mapper.hint(*hint)
    return mapper


@pytest.mark.parametrize("kind", SHORT_SIGHTED)
@pytest.mark.parametrize("x", [0.6, 7.3, 14.2])
def test_along_a_bare_corridor_the_hint_stands_and_across_it_the_walls_do(kind, x):
    keyframe, truth = in_the_corridor(kind, x)
    for along, across, turn in ((0, 0, 0), (0.3, -0.6, 0.25)):
        mapper = hinted(corridor_map(kind), keyframe, pose.planar(x + along, 0.2 + across, 0.1 + turn))
        assert mapper.map_from_odom == pytest.approx(pose.planar(along, 0, 0) @ truth, abs=0.03)


@pytest.mark.parametrize(("sigma", "expected"), [(0.1, 0.1), (1.2, 1.2), (0.0, 0.5)])
def test_along_a_free_direction_the_covariance_is_the_hints(sigma, expected):
    keyframe, truth = in_the_corridor("laser", 7.3)
    mapper = hinted(corridor_map("laser"), keyframe, truth, sigma**2 * np.eye(6))
    along, across = np.sqrt(mapper.covariance.diagonal()[:2])
    assert along == pytest.approx(expected, abs=0.02) and across < 0.06


@pytest.mark.parametrize("covariance", [np.full((6, 6), np.nan), -np.eye(6), np.eye(3)])
def test_a_hint_with_a_broken_covariance_is_refused(covariance):
    with pytest.raises(PlaneslamError, match="covariance"):
        mapped([]).hint(np.eye(4), covariance)


def test_a_parked_depth_camera_takes_an_exact_hint_anywhere_on_its_own_path():
    keyframes, truth = office_walk("depth")
    prior = mapped(keyframes, enabled=False).snapshot()
    for k in range(0, 100, 9):
        mapper = hinted(prior, as_odometry(keyframes[k : k + 1], truth[k:])[0], truth[k])
        assert mapper.map_from_odom == pytest.approx(truth[k], abs=0.05)


def test_a_camera_that_cannot_tell_up_is_taken_to_be_held_as_it_was_for_the_map():
    """Its optical frame is the base, so the view lies on its side."""
    base_from_optical = pose.make(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.zeros(3))
    survey, turn = surveys.office("depth"), pose.inverse(base_from_optical).astype(np.float32)
    keyframes = [
        replace(
            keyframe,
            points=pose.apply(turn, keyframe.points),
            normals=pose.apply(turn, keyframe.normals),
            base_from_sensor=turn @ keyframe.base_from_sensor,
        )
        for keyframe in survey.keyframes[:20]
    ]
    prior = replace(surveys.first(survey, 20), keyframes=tuple(keyframes), poses=survey.poses[:20] @ base_from_optical)
    view = replace(keyframes[12], up=None, odom_from_base=np.eye(4), number=0, links=())
    assert hinted(prior, view, survey.poses[12]).map_from_odom == pytest.approx(prior.poses[12], abs=0.05)


def test_a_real_parked_xtion_takes_an_exact_hint_at_its_maps_own_start(data):
    settings = load_settings(None, {"input.duration": 4.0})
    with open_recording(
        data / "depth/rgbd_dataset_freiburg3_structure_notexture_far", settings, Notices()
    ) as recording:
        images = list(recording.measurements())

    def run(mapper, images):
        pipeline = Pipeline(settings, Notices(), mapper)
        return mapper, [estimate for image in images for estimate in pipeline.process(image)]

    prior = run(Mapper(settings, Notices()), images)[0].snapshot()
    mapper, estimates = run(Mapper(settings, Notices(), prior, localize=True), images[:1])
    mapper.hint(prior.poses[0])
    assert mapper.map_from_odom @ estimates[0].odom_from_base == pytest.approx(prior.poses[0], abs=0.02)


def resumed(stored, keyframes):
    """`map_from_odom` after each keyframe."""
    mapper = Mapper(Settings(), Notices(), stored, resume=True)
    assert mapper.map_from_odom is None
    return [mapper.add(keyframe) or mapper.map_from_odom for keyframe in keyframes]


@pytest.mark.parametrize("kind", ["laser", "lidar", "depth"])
@pytest.mark.parametrize("start", [60.0, -1e6], ids=["soon after", "with the clock set back"])
def test_a_robot_that_was_moved_while_off_never_claims_its_old_place(kind, start):
    keyframes, truth = office_walk(kind, slice(8, 30), session=1, start=start)
    claims = resumed(mapped(office_walk(kind, slice(75))[0]).snapshot(), keyframes)
    assert claims[-1] is not None
    assert all(claim is None or np.allclose(claim, truth[0], atol=0.15) for claim in claims)


@pytest.mark.parametrize("kind", ["laser", "lidar", "depth"])
def test_a_robot_that_was_not_moved_is_confirmed_by_its_first_view(kind):
    keyframes, truth = office_walk(kind, slice(22, 23), session=1, start=500.0)
    (claim,) = resumed(mapped(office_walk(kind, slice(23))[0]).snapshot(), keyframes)
    assert claim == pytest.approx(truth[0], abs=0.05)


def test_one_that_rolled_on_when_the_power_failed_is_confirmed_too():
    keyframes, truth = office_walk("laser", slice(23, 24), session=1, start=500.0)
    (claim,) = resumed(mapped(office_walk("laser", slice(23))[0]).snapshot(), keyframes)
    assert claim == pytest.approx(truth[0], abs=0.05)


def test_a_bare_corridor_confirms_no_place():
    assert resumed(corridor_map("laser"), [in_the_corridor("laser", 2.0, session=1)[0]]) == [None]


def test_a_like_room_does_not_confirm_the_old_one():
    building = places.identical_rooms(4)[0]
    turns = [[pose.planar(x + 2.5, 2.9, yaw) for yaw in np.arange(12) * 0.52] for x in (0, 4.5, 9)]
    stored = surveys.survey(building, np.concatenate(turns), "laser")
    views = surveys.survey(building, np.array([pose.planar(2.8, 3.1, 5.9)]), "laser")
    assert resumed(stored, as_odometry(views.keyframes, views.poses, session=1)) == [None]


def test_a_robot_that_was_moved_while_only_its_odometry_was_off_gives_up_its_place_at_once():
    keyframes, truth = office_walk("laser", slice(8, 9), session=1, start=5000.0)
    mapper = mapped(office_walk("laser", slice(75))[0] + keyframes)
    assert mapper.map_from_odom is None or np.allclose(mapper.map_from_odom, truth[0], atol=0.15)
