"""Dropping and adding closures."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from support import surveys
from support.keyframe_walks import INFORMATION
from support.map_parts import office_part, walked, worst_error

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.coverage import without_points
from planeslam_ros.mapping.edge import Edge
from planeslam_ros.mapping.hint import USUAL_SIGMAS
from planeslam_ros.mapping.merging.by_hand import Wanted
from planeslam_ros.mapping.merging.editing import closure_figures, edit, largest_shift
from planeslam_ros.mapping.merging.optimisation import components, free_graph
from planeslam_ros.mapping.merging.parts import RoughPose
from planeslam_ros.mapping.merging.union import unite


@functools.cache
def open_ring():
    """Keyframe 97 is two metres from keyframe 6, but drift has put it far from there."""
    return walked(surveys.office("laser"), bias=(0.004, 0, 0.003), enabled=False)


def bent(snapshot, *ends):
    """With closures that are each 1.5 m off, and hold."""
    wrong = [pose.inverse(snapshot.poses[a]) @ pose.planar(1.5, 0, 0) @ snapshot.poses[b] for a, b in ends]
    edges = [Edge(a, b, motion, INFORMATION, True) for (a, b), motion in zip(ends, wrong, strict=True)]
    graph = free_graph(replace(snapshot, edges=(*snapshot.edges, *edges)), ends)
    graph.optimise()
    return replace(snapshot, poses=graph.poses, edges=graph.edges())


def one(number):
    return range(number, number + 1)


@pytest.mark.parametrize("inherited", [0, 70])
def test_dropping_a_wrong_closure_unbends_the_map_even_where_it_is_inherited(inherited):
    sound = replace(office_part(0, 76).snapshot, ids=np.arange(76) + 100, inherited=inherited)
    wrong = bent(sound, (5, 60))
    (figures,) = closure_figures(wrong)
    assert (
        largest_shift(sound, wrong) > 1 and figures.distance < 0.1 and figures.off_odometry == pytest.approx(1.5, 0.01)
    )
    mended = edit(wrong, [(one(160), one(105))], [], Notices())
    assert largest_shift(sound, mended) < 0.005 and mended.inherited == inherited


def test_the_closures_that_keep_a_map_bent_are_named():
    sound, notices = office_part(0, 76).snapshot, Notices()
    wrong = bent(sound, (5, 60), (5, 61), (6, 62), (6, 63))
    edit(wrong, [(one(5), one(61))], [], notices)
    assert notices.lines()[0].endswith("drop 5-6:60-63")
    assert largest_shift(sound, edit(wrong, [(range(5, 7), range(60, 64))], [], notices)) < 0.005


@pytest.mark.parametrize("wanted", [Wanted(6, 97), Wanted(97, 6, RoughPose(-1.2, 0.6, -0.3))], ids=["near", "posed"])
def test_a_closure_added_by_hand_closes_the_loop(wanted):
    ring, notices = open_ring(), Notices()
    closed = edit(ring.snapshot, [], [wanted], notices)
    (edge,) = (edge for edge in closed.edges if edge.loop)
    true = pose.inverse(ring.truth[6]) @ ring.truth[97]
    assert (edge.first, edge.second) == (6, 97) and np.abs(edge.first_from_second - true).max() < 0.05
    assert worst_error(closed, ring) < worst_error(ring.snapshot, ring) / 3 and not notices.lines()


def test_a_closure_that_the_views_refute_holds_only_if_it_is_insisted_on():
    snapshot, notices, wanted = open_ring().snapshot, Notices(), Wanted(8, 97, RoughPose(0.5, -2.6, 0.0))
    with pytest.raises(PlaneslamError, match=r"8:97 is not verified.*--force"):
        edit(snapshot, [], [wanted], notices)
    forced = edit(snapshot, [], [wanted], notices, force=True)
    assert np.abs(pose.inverse(forced.poses[8]) @ forced.poses[97] - wanted.rough_pose.matrix).max() < 0.1
    assert forced.loop_closures == 1 and "rests on the pose given" in notices.lines()[0]


def test_a_closure_ties_an_island_to_the_map_and_dropping_it_lays_the_island_aside():
    near, other, notices = office_part(0, 30), office_part(14, 76, 500.0), Notices()
    joined = edit(unite([near.snapshot, other.snapshot]).snapshot, [], [Wanted(32, 16)], notices)
    assert worst_error(joined, near, other) < 0.8 and not notices.lines()
    parted = edit(joined, [(one(16), one(32))], [], notices)
    assert len(components(parted)) == 2 and parted.poses[30:, 0, 3].min() > parted.poses[:30, 0, 3].max()
    assert notices.lines()[0].startswith("62 keyframes lie beside the map")


def test_a_measured_closure_takes_the_place_of_a_rough_pose():
    near, other, notices = office_part(0, 30), office_part(8, 34, 500.0), Notices()
    apart = unite([near.snapshot, other.snapshot]).snapshot
    guess = Edge(2, 30, np.eye(4), np.diag(USUAL_SIGMAS**-2), True)
    tied = edit(replace(apart, edges=(*apart.edges, guess)), [], [Wanted(20, 42)], notices)
    assert tied.loop_closures == 1 and worst_error(tied, near, other) < 0.1 and not notices.lines()


def test_keyframes_without_points_verify_nothing():
    snapshot = office_part(0, 30).snapshot
    shed = replace(snapshot, keyframes=snapshot.keyframes[:15] + tuple(map(without_points, snapshot.keyframes[15:])))
    with pytest.raises(PlaneslamError, match="keyframe 25 and its neighbours have kept no points"):
        edit(shed, [], [Wanted(3, 25)], Notices())


@pytest.mark.parametrize(
    ("drops", "additions", "words"),
    [
        ([(one(3), one(4))], [], "no closure 3:4"),
        ([], [Wanted(3, 3)], "to itself"),
        ([], [Wanted(3, 30)], "no keyframe 30"),
    ],
    ids=["a link", "one keyframe", "no such id"],
)
def test_what_is_not_in_the_map_is_refused(drops, additions, words):
    with pytest.raises(PlaneslamError, match=words):
        edit(office_part(0, 30).snapshot, drops, additions, Notices())
