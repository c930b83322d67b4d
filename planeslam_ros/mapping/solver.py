"""Pose graph optimisation: the only module that knows g2o."""

import importlib
import importlib.util
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.snapshot import Edge

G2O_SCALE = np.outer([1, 1, 1, 2, 2, 2], [1, 1, 1, 2, 2, 2]).astype(float)
"""Times our information, g2o's: its error holds the quaternion's vector part, which is half the angle."""

OUTLIER_CHI2 = 40.0
"""A closure that the solution leaves further off than this is given up."""

# Iteratively reweighted least squares (Cho, 2.3), by kernel and width. Cauchy's weights never reach zero, so distant
# true closures still pull; dynamic covariance scaling takes the pull from those that stay far off.
_CAUCHY, _DCS = ("RobustKernelCauchy", 1.0), ("RobustKernelDCS", 10.0)
_SETTLED = 1e-4  # relative fall of the cost at which a stage ends
_STEPS_A_ROUND = 2
_MOST_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class Prior:
    """Where one vertex should be in the map, with 6x6 information in its body axes."""

    vertex: int
    map_from_base: Pose
    information: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimised poses by vertex, and each edge's squared error in standard deviations."""

    poses: dict[int, Pose]
    chi2: Floats


def solve(
    poses: Mapping[int, Pose],
    edges: Sequence[Edge],
    fixed: Collection[int],
    priors: Sequence[Prior] = (),
    trusted: Collection[Edge] | None = None,
) -> Solution:
    """Optimise from `poses`, with loop closures reweighted so that false ones lose their pull.

    A first stage brings the graph near its optimum, and a second judges every closure. In the first, the `trusted`
    closures keep their full weight, so that a new one is heard however far the map has drifted. With None, nothing
    is assumed of the poses or of any closure.
    """
    problem = _Problem(poses, fixed)
    handles = [problem.connect(edge.first, edge.second, edge.first_from_second, edge.information) for edge in edges]
    for prior in priors:
        problem.connect(None, prior.vertex, prior.map_from_base, prior.information)
    if any(vertex not in fixed for edge in edges for vertex in (edge.first, edge.second)):
        closures = {edge: handle for edge, handle in zip(edges, handles, strict=True) if edge.loop}
        if trusted is None:
            problem.descend(list(closures.values()), *_CAUCHY)
        elif trusted:
            problem.descend([handle for edge, handle in closures.items() if edge not in trusted], *_DCS)
        problem.descend(list(closures.values()), *_DCS)
    for handle in handles:
        handle.compute_error()
    return Solution(problem.poses(), np.array([handle.chi2() for handle in handles]))


class _Problem:
    """One g2o graph. Its vertex 0 is the map's origin, which priors hang from."""

    def __init__(self, poses: Mapping[int, Pose], fixed: Collection[int]) -> None:
        self._g2o = g2o = _binding()
        self._algorithm = g2o.OptimizationAlgorithmDogleg(g2o.BlockSolverSE3(g2o.LinearSolverEigenSE3()))
        self._optimizer = g2o.SparseOptimizer()
        self._optimizer.set_algorithm(self._algorithm)
        self._origin = self._vertex(0, np.eye(4), True)
        self._vertices = {key: self._vertex(k, poses[key], key in fixed) for k, key in enumerate(poses, 1)}

    def _vertex(self, number: int, estimate: Pose, fixed: bool) -> Any:
        vertex = self._g2o.VertexSE3()
        vertex.set_id(number)
        vertex.set_estimate(self._g2o.Isometry3d(estimate))
        vertex.set_fixed(fixed)
        self._optimizer.add_vertex(vertex)
        return vertex

    def connect(self, first: int | None, second: int, measurement: Pose, information: Floats) -> Any:
        edge = self._g2o.EdgeSE3()
        edge.set_vertex(0, self._origin if first is None else self._vertices[first])
        edge.set_vertex(1, self._vertices[second])
        edge.set_measurement(self._g2o.Isometry3d(measurement))
        edge.set_information(information * G2O_SCALE)
        self._optimizer.add_edge(edge)
        return edge

    def descend(self, reweighted: list[Any], kernel: str, width: float) -> None:
        """Step until the cost settles, with this kernel on these edges."""
        for edge in reweighted:
            edge.set_robust_kernel(getattr(self._g2o, kernel)(width))
        self._optimizer.initialize_optimization()
        cost = self._cost()
        for _ in range(_MOST_ROUNDS):
            self._optimizer.optimize(_STEPS_A_ROUND)
            before, cost = cost, self._cost()
            if not before - cost > _SETTLED * max(cost, 1.0):
                return

    def _cost(self) -> float:
        self._optimizer.compute_active_errors()
        return float(self._optimizer.active_robust_chi2())

    def poses(self) -> dict[int, Pose]:
        return {key: np.array(vertex.estimate().matrix(), order="C") for key, vertex in self._vertices.items()}


@cache
def _binding() -> Any:
    """g2opy where it is installed, else g2o-python, which crashes under NumPy 2."""
    if importlib.util.find_spec("g2opy"):
        return importlib.import_module("g2opy")
    if importlib.util.find_spec("g2o") and np.__version__.startswith("1."):
        return importlib.import_module("g2o")
    raise PlaneslamError("no g2o binding that suits this NumPy; run `pip install g2opy`")
