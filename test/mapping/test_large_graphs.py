from dataclasses import replace

import numpy as np
import pytest
from support.keyframe_walks import INFORMATION, office_walk

from planeslam_ros.geometry import pose
from planeslam_ros.mapping import solver
from planeslam_ros.mapping.coverage import without_points
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.origin_gate import OriginGate
from planeslam_ros.mapping.snapshot import Edge
from planeslam_ros.mapping.uncertainty import gate_between
from planeslam_ros.nodes.outputs import solver_process


def extend(graph, count, turn=0.0):
    view = without_points(office_walk("laser", slice(1))[0][0])
    step = pose.planar(0.5, 0.0, turn)
    for k in range(len(graph), len(graph) + count):
        link = Edge(k - 1, k, step, INFORMATION, False) if k else None
        graph.append(replace(view, number=k), graph.poses[-1] @ step if k else np.eye(4), link)


def corridor_and_ring(solve):
    """1,200 keyframes in a line, then a ring of 100 that odometry has not quite closed; and the closure."""
    graph = PoseGraph(solver=solve)
    extend(graph, 1200)
    extend(graph, 100, 2 * np.pi / 100 - 0.0003)
    closure = Edge(1199, 1299, np.eye(4), INFORMATION, True)
    graph.add_closure(closure)
    return graph, closure


def test_a_closure_in_a_large_graph_moves_only_its_loop_and_as_the_whole_optimisation_would():
    sizes = []
    graph, closure = corridor_and_ring(lambda poses, *rest: sizes.append(len(poses)) or solver.solve(poses, *rest))
    assert np.linalg.norm(graph.between(1199, 1299)[:3, 3]) > 0.2
    graph.optimise(0, closure)
    local = graph.poses.copy()
    graph.optimise()
    assert sizes[0] < 200 < 1200 < sizes[1] and graph.is_inlier(closure)
    assert np.linalg.norm(graph.between(1199, 1299)[:3, 3]) < 0.05
    assert local == pytest.approx(graph.poses, abs=0.005)


@pytest.mark.parametrize("has_process", [True, False])
def test_another_process_solves_as_this_one_and_this_one_stands_in_for_it(has_process, monkeypatch):
    (here, _), (there, _) = corridor_and_ring(solver.solve), corridor_and_ring(solver_process.solve)
    here.optimise()
    if has_process:
        monkeypatch.setattr(solver, "solve", None)
    else:
        monkeypatch.setattr("sys.executable", "/no/such/python")
    there.optimise()
    assert np.linalg.norm(there.between(1199, 1299)[:3, 3]) < 0.05
    assert there.poses == pytest.approx(here.poses, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_kept_paths_give_the_gate_that_a_search_of_the_whole_graph_gives(seed):
    rng, graph = np.random.default_rng(seed), PoseGraph()
    gates = OriginGate(graph)
    for _ in range(40):
        extend(graph, rng.integers(3, 30), rng.normal(0, 0.1))
        newest, old = len(graph) - 1, int(rng.integers(len(graph) - 2))
        if rng.random() < 0.1:
            graph.cut(newest - 1)
        if rng.random() < 0.5:
            closure = Edge(old, newest, graph.between(old, newest), INFORMATION * rng.uniform(0.1, 1), True)
            graph.add_closure(closure) if graph.islands[old] == graph.islands[newest] else graph.join(closure)
        found, searched = gates.of_newest(), gate_between(graph, 0, newest)
        assert found.covariance == pytest.approx(searched.covariance, abs=1e-8)
        assert found.allowance == pytest.approx(searched.allowance, abs=1e-8)
