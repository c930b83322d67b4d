import numpy as np
from support.keyframe_walks import INFORMATION, office_walk

from planeslam_ros.geometry import pose
from planeslam_ros.mapping.chain import Chain
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.snapshot import Edge
from planeslam_ros.mapping.solver import solve
from planeslam_ros.mapping.uncertainty import SearchGate, gate_between


def office_graph(**options):
    graph, (keyframes, truth) = PoseGraph(), office_walk("laser", **options)
    chain = Chain(graph)
    for keyframe in keyframes:
        chain.append(keyframe)
    return graph, truth


def close(graph, truth, first, second, error=(0, 0, 0)):
    edge = Edge(first, second, pose.inverse(truth[first]) @ truth[second] @ pose.planar(*error), INFORMATION, True)
    graph.add_closure(edge)
    graph.optimise(new=edge)
    return edge


def test_information_is_over_metres_and_radians_in_body_axes():
    step, information = np.array([0.01, -0.02, 0.03, 0.004, 0.005, -0.006]), np.diag([1.0, 2, 3, 400, 500, 600])
    motion = pose.from_vector(np.array([1, 2, 3, 0.5, -0.4, 1.0]))
    poses = {0: np.eye(4), 1: motion @ pose.from_vector(step)}
    chi2 = solve(poses, [Edge(0, 1, motion, information, False)], poses).chi2
    assert np.allclose(chi2, step @ information @ step, rtol=1e-3)


def test_a_closure_does_not_pull_along_its_free_axis():
    poses = {0: np.eye(4), 1: pose.planar(5, 0, 0)}
    closure = Edge(0, 1, pose.planar(9, 0.2, 0), INFORMATION * np.diag([0, 1, 1, 1, 1, 1]), True)
    found = solve(poses, [Edge(0, 1, poses[1], np.eye(6), False), closure], [0], trusted=[closure]).poses[1]
    assert np.allclose(found[:2, 3], [5, 0.2], atol=1e-3)


def test_a_closure_accepted_earlier_is_given_up_when_outvoted():
    graph, truth = office_graph(information=INFORMATION / 25)
    false = close(graph, truth, 5, 93, error=(1.5, 0, 0))
    assert graph.is_inlier(false) and np.linalg.norm(graph.poses[93] - truth[93]) > 1
    true = [close(graph, truth, 5 + k, 93 + k) for k in (0, 1, 2)]
    assert not graph.is_inlier(false) and all(map(graph.is_inlier, true)) and false not in graph.edges()
    assert np.abs(graph.poses - truth).max() < 0.02


def test_a_new_false_closure_does_not_overturn_true_ones():
    graph, truth = office_graph(information=INFORMATION / 25)
    true = [close(graph, truth, 5 + k, 93 + k) for k in (0, 1)]
    assert not graph.is_inlier(close(graph, truth, 5, 94, error=(1.5, 0, 0))) and all(map(graph.is_inlier, true))
    assert np.abs(graph.poses - truth).max() < 0.02


def test_the_gate_is_the_spread_of_noisy_chains_and_shrinks_at_a_closure():
    sigmas, rng, ends = np.repeat([0.1, 0.02], 3), np.random.default_rng(0), []
    graph, truth = office_graph(part=slice(40), information=np.diag(sigmas**-2))
    for _ in range(300):
        end = np.eye(4)
        for link in graph.links.values():
            end = end @ link.first_from_second @ pose.from_vector(rng.normal(0, sigmas))
        ends.append(pose.difference(end, truth[-1]))
    gate, spread = gate_between(graph, 0, 39), np.cov(np.transpose(ends))
    scale = np.sqrt(np.outer(spread.diagonal(), spread.diagonal()))
    assert np.abs((gate.covariance - spread) / scale).max() < 0.25
    close(graph, truth, 0, 39)
    assert gate_between(graph, 0, 39).distance < 0.3 < 3 < gate.distance


def test_the_gate_ignores_what_a_measurement_leaves_free():
    gate, step = SearchGate(0.01 * np.eye(6)), np.array([3.0, 0, 0, 0, 0, 0])
    assert not gate.admits(step, INFORMATION) and gate.admits(step / 20, INFORMATION)
    assert gate.admits(step, INFORMATION * np.diag([0, 1, 1, 1, 1, 1]))
