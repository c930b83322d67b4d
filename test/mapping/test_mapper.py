from dataclasses import replace

import numpy as np
import pytest
from support.keyframe_walks import INFORMATION, mapped, office_walk, position_errors

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.coverage import without_points
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.odometry.outputs import Link
from planeslam_ros.settings import Settings


def test_an_empty_map_has_empty_results():
    mapper = mapped([])
    assert mapper.map_from_odom is None and np.isfinite(mapper.covariance).all()
    assert mapper.snapshot().trajectory().shape == mapper.snapshot().odometry().shape == (0, 8)


def test_repeated_and_resent_keyframes_count_once():
    keyframes, truth = office_walk("laser", slice(10))
    snapshot = mapped([*keyframes[:6], keyframes[5], *keyframes, *keyframes[3:]]).snapshot()
    assert np.allclose(snapshot.poses, truth, atol=1e-6) and len(snapshot.trajectory()) == 10


def test_missing_keyframes_are_bridged_by_the_live_poses():
    keyframes, truth = office_walk("laser", slice(12))
    snapshot = mapped([*keyframes[2:5], *keyframes[8:], keyframes[6]]).snapshot()
    assert np.allclose(snapshot.poses, truth[[2, 3, 4, 8, 9, 10, 11]], atol=1e-6)


def test_a_revised_link_moves_later_keyframes_and_is_spread_over_its_frames():
    a, b, c = office_walk("laser", slice(3))[0]
    frames = np.repeat(b.frames, 2)
    frames["share"][0], frames["keyframe_from_base"][0, 0] = 0.25, -0.75
    b = replace(b, links=(Link(1, pose.planar(1, 0, 0), INFORMATION),), frames=frames)
    c = replace(c, links=(Link(1, pose.planar(1.4, 0, 0), INFORMATION), Link(2, pose.planar(1, 0, 0), INFORMATION)))
    mapper = mapped([a, b, c])
    assert np.allclose(mapper.snapshot().trajectory()[:, 1], [0, 0.35, 1.4, 2.4])
    assert np.allclose(mapper.map_from_odom @ c.odom_from_base, pose.planar(2.4, 0, 0))
    assert np.array_equal(mapper.snapshot().odometry()[-1, 1:], pose.to_row(c.odom_from_base))


@pytest.mark.parametrize("first_ups", ["true", "late", "biased"])
def test_the_map_is_level_whatever_odom_and_the_first_keyframes_say(first_ups):
    tilt = pose.from_vector(np.array([0, 0, 0, 0.2, -0.3, 0]))
    keyframes = [replace(k, odom_from_base=tilt @ k.odom_from_base) for k in office_walk("laser", slice(60))[0]]
    up = {"true": keyframes[0].up, "late": None, "biased": pose.exp(np.array([0.01, 0, 0]))[2]}[first_ups]
    keyframes[:3] = [replace(keyframe, up=up) for keyframe in keyframes[:3]]
    assert np.ptp(mapped(keyframes).snapshot().poses[:, 2, 3]) < 0.02


def test_only_map_from_odom_jumps_at_a_closure_and_runs_repeat():
    keyframes, truth = office_walk("laser", bias=(0, 0, 0.001))
    mapper = mapped(keyframes)
    assert position_errors(mapper.snapshot().poses, truth)[-5:].max() < 0.06
    assert np.linalg.norm(mapper.map_from_odom - np.eye(4)) > 0.1
    assert np.array_equal(mapper.snapshot().odometry()[:, 1:], [pose.to_row(k.odom_from_base) for k in keyframes])
    assert np.array_equal(mapper.snapshot().trajectory(), mapped(keyframes).snapshot().trajectory())
    assert mapped(keyframes, enabled=False).snapshot().loop_closures == 0


@pytest.mark.parametrize("kind", ["laser", "lidar"])
@pytest.mark.parametrize(
    ("resumes_at", "start"),
    [(32, 23.0), (29, -1e6), (29, 1e6), (0, 0.0)],
    ids=["respawn", "back", "forth", "looping bag"],
)
def test_a_new_session_finds_its_place(kind, resumes_at, start):
    before, first_truth = office_walk(kind, slice(30))
    after, second_truth = office_walk(kind, slice(resumes_at, resumes_at + 22), session=1, start=start)
    mapper = mapped(before + after)
    assert position_errors(mapper.snapshot().poses, np.concatenate((first_truth, second_truth))).max() < 0.15
    assert np.allclose(mapper.map_from_odom, second_truth[0], atol=0.15)


def test_a_session_that_matches_nothing_lies_beside_the_map():
    notices = Notices()
    mapper = mapped(office_walk("laser", slice(25))[0] + office_walk("laser", slice(68, 78), session=1)[0], notices)
    snapshot = mapper.snapshot()
    xs = [pose.apply(place, k.points)[:, 0] for k, place in zip(snapshot.keyframes, snapshot.poses, strict=True)]
    assert np.concatenate(xs[:25]).max() < np.concatenate(xs[25:]).min()
    assert mapper.map_from_odom is None and "beside" in notices.texts["not localised"]


def test_after_a_short_pause_a_place_out_of_reach_is_not_believed():
    mapper = mapped(office_walk("laser", slice(40))[0] + office_walk("laser", slice(15), session=1, start=29.0)[0])
    assert mapper.map_from_odom is None


def test_a_run_that_is_resumed_from_its_snapshot_goes_on_and_closes_its_loop():
    keyframes, truth = office_walk("laser", bias=(0, 0, 0.001))
    mapper = Mapper(Settings(), Notices(), mapped(keyframes[:50]).snapshot(), resume=True)
    for keyframe in keyframes[47:]:
        mapper.add(keyframe)
    snapshot = mapper.snapshot()
    assert len(snapshot.trajectory()) == 100 and position_errors(snapshot.poses, truth)[-1] < 0.06


def test_later_laps_add_no_points():
    keyframes, truth = office_walk("laser", np.r_[:93, 5:93, 5:93], bias=(0, 0, 0.0002))
    snapshot = mapped(keyframes).snapshot()
    kept = np.array([len(keyframe.points) > 0 for keyframe in snapshot.keyframes])
    assert kept[:85].all() and kept[93:-26].mean() < 0.1
    assert len(snapshot.trajectory()) == len(truth) and position_errors(snapshot.poses, truth).max() < 0.2


def test_blind_keyframes_are_chained_like_any_other():
    keyframes, truth = office_walk("laser")
    blind = [without_points(keyframe) if k % 30 < 12 else keyframe for k, keyframe in enumerate(keyframes)]
    for detector in ("auto", "ndt", "gestalt"):
        assert position_errors(mapped(blind, detector=detector).snapshot().poses, truth).max() < 0.1
