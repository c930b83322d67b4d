from dataclasses import replace

import numpy as np
import pytest
from support.keyframe_walks import mapped, office_walk, position_errors

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.drift import Drift
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.snapshot import Edge

# What odometry states of a laser's links, though its errors cancel from one to the next.
STATED = np.diag(np.repeat([0.014, 0.005], 3) ** -2.0)
CLOSURE = np.diag(np.repeat([0.01, 0.002], 3) ** -2.0)


def skewed(keyframe, yaw):
    turn = pose.planar(0, 0, yaw).astype(np.float32)
    return replace(keyframe, points=pose.apply(turn, keyframe.points), normals=pose.apply(turn, keyframe.normals))


@pytest.mark.parametrize("seed", [1, 2])
def test_closures_do_not_bend_good_odometry_to_the_errors_of_single_views(seed):
    keyframes, truth = office_walk("laser", np.r_[:100, 13:40], information=STATED)
    yaws = np.random.default_rng(seed).normal(0, 0.004, len(keyframes))
    snapshot = mapped(list(map(skewed, keyframes, yaws))).snapshot()
    assert snapshot.loop_closures > 3
    assert position_errors(snapshot.poses, truth).max() < 0.01


def test_the_skew_of_the_last_keyframe_that_closes_a_loop_does_not_pass_to_later_ones():
    keyframes, truth = office_walk("laser", np.r_[:100, 13:40], information=STATED)
    closing = max(edge.second for edge in mapped(keyframes).snapshot().edges if edge.loop)
    keyframes[closing] = skewed(keyframes[closing], 0.015)
    assert abs(pose.difference(mapped(keyframes).snapshot().poses[-1], truth[-1])[5]) < 0.002


@pytest.mark.parametrize(("apart", "taken"), [(0.015, 0.0), (0.03, 2 / 3), (0.3, 0.997)])
def test_a_closure_corrects_only_what_its_noise_does_not_explain(apart, taken):
    snapshot = mapped(office_walk("laser", slice(6))[0]).snapshot()
    graph = PoseGraph(snapshot)
    by_odometry = graph.between(0, 5)
    closure = Edge(0, 5, by_odometry @ pose.planar(apart, 0, 0), CLOSURE, True)
    weighed = Drift(graph.keyframes, graph.links).weighed(closure)
    assert weighed.first_from_second == pytest.approx(by_odometry @ pose.planar(taken * apart, 0, 0), abs=2e-4)


def test_a_closure_between_two_sessions_is_taken_whole():
    keyframes = office_walk("laser", slice(3))[0] + office_walk("laser", slice(2, 5), session=1, start=3.0)[0]
    graph = PoseGraph(mapped(keyframes).snapshot())
    closure = Edge(2, 3, pose.planar(0.005, 0, 0), CLOSURE, True)
    assert 3 in graph.links
    assert Drift(graph.keyframes, graph.links).weighed(closure) is closure


def test_a_closure_is_weighed_against_the_links_as_last_revised():
    graph = PoseGraph(mapped(office_walk("laser", slice(6), information=STATED)[0]).snapshot())
    graph.add_closure(Edge(0, 5, graph.between(0, 5), CLOSURE, True))
    graph.optimise()
    link = graph.links[5]
    graph.revise([replace(link, first_from_second=link.first_from_second @ pose.planar(0.01, 0, 0))])
    revised = graph.poses.copy()
    graph.optimise()
    assert graph.poses == pytest.approx(revised, abs=1e-4)
