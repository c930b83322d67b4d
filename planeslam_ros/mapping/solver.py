"""Pose graph optimisation: the only module that knows g2o."""

import importlib
import importlib.util
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.edge import Edge

G2O_SCALE = np.outer([1, 1, 1, 2, 2, 2], [1, 1, 1, 2, 2, 2]).astype(float)
"""Times our information, g2o's: its error holds the quaternion's vector part, which is half the angle."""

MIN_INFORMATION = 1e-2 * np.eye(6)
"""A sigma of 10 m or rad, added to every edge so that the graph stays solvable where edges leave a direction free."""

OUTLIER_CHI2 = 40.0
"""A closure with a larger residual is an outlier: the 1 - 5e-7 quantile of chi-squared with 6 degrees of freedom.

It is so far out because an edge's information knows its noise but not its bias.
"""

# Iteratively reweighted least squares (Cho, 2.3), by kernel and width. Cauchy's weights never reach zero, so distant
# true closures still pull; Geman and McClure's take the pull from those that stay far off.
# (g2o's dynamic covariance scaling has nearly the same weights, but a cost that can rise as the fit improves.)
_CAUCHY = ("RobustKernelCauchy", 1.0)  # the weight halves at a chi-squared of 1
_GEMAN_WIDTH_CHI2 = 20.0  # where the weight has fallen to a quarter: the 99.7% quantile for 6 degrees of freedom
_GEMAN = ("RobustKernelGemanMcClure", _GEMAN_WIDTH_CHI2)
# The 46% quantile for 6 degrees of freedom. A trusted closure that fits so well would keep most of its weight.
_MAX_WELL_FITTED_CHI2 = _GEMAN_WIDTH_CHI2 / 4
# Gauss-Newton is quickest near the optimum, where the dogleg tries a hundred steps in vain; from afar it may overshoot.
_ALGORITHMS = ("OptimizationAlgorithmGaussNewton", "OptimizationAlgorithmDogleg")
_MAX_COST_RATIO = 1.01  # of a step's cost to the last; less is rounding at the optimum, more is an overshoot
_MIN_COST_DECREASE = 1e-3  # share of the cost; a smaller fall ends a stage, since further steps hardly move the poses
_MAX_ITERATIONS = 100  # of one stage; it bounds the time spent on a graph that converges slowly
_MIN_SCALE_CLOSURES = 50  # with fewer, their median residual says too little about the real noise
_SCALE_MARGIN = 30.0  # times the median chi-squared: for heavy tails, and for having looked at the best closures only
_MIN_SCALE = 1e-4  # of the stated variances, so that a graph with no noise does not reject closures for rounding
# This share of a file's closures is taken to be true; a higher share would let false ones set the scale.
_MIN_INLIER_SHARE = 2 / 3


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


Solver = Callable[[Mapping[int, Pose], Sequence[Edge], Collection[int], Sequence[Prior], Collection[Edge]], Solution]
"""`solve`, or what runs it elsewhere."""


def solve(
    poses: Mapping[int, Pose],
    edges: Sequence[Edge],
    fixed: Collection[int],
    priors: Sequence[Prior] = (),
    trusted: Collection[Edge] | None = None,
) -> Solution:
    """Optimise from `poses`, with loop closures reweighted so that false ones lose their pull.

    A first stage brings the graph near its optimum, and a second reweights every closure. In the first, the `trusted`
    closures keep their full weight, so that a new one takes effect however far the map has drifted. With None, nothing
    is assumed of the poses or of any closure.
    """
    for algorithm in _ALGORITHMS:
        problem = _Problem(algorithm, poses, fixed)
        handles = [problem.connect(e.first, e.second, e.first_from_second, e.information) for e in edges]
        for prior in priors:
            problem.connect(None, prior.vertex, prior.map_from_base, prior.information)
        closures = {edge: handle for edge, handle in zip(edges, handles, strict=True) if edge.loop}
        nothing_can_move = all(edge.first in fixed and edge.second in fixed for edge in edges)
        if nothing_can_move or _reweight(problem, closures, trusted):
            break
    for handle in handles:
        handle.compute_error()
    return Solution(problem.poses(), np.array([handle.chi2() for handle in handles]))


def noise_scale(poses: Mapping[int, Pose], edges: Sequence[Edge], fixed: Collection[int]) -> float:
    """Under 1 if a graph states far more noise than it has, as many do. A false closure is then cheap to satisfy.

    It is estimated from the closures that fit best from the start.
    """
    closures = [edge for edge in edges if edge.loop]
    if len(closures) < _MIN_SCALE_CLOSURES:
        return 1.0
    order = np.argsort(solve(poses, closures, poses).chi2, kind="stable")
    likely = [closures[k] for k in order[: int(len(order) * _MIN_INLIER_SHARE)]]
    fitted = solve(poses, [*likely, *(edge for edge in edges if not edge.loop)], fixed, trusted=()).chi2[: len(likely)]
    return float(np.clip(_SCALE_MARGIN * np.median(fitted), _MIN_SCALE, 1.0))


def _reweight(problem: "_Problem", closures: dict[Edge, Any], trusted: Collection[Edge] | None) -> bool:
    """Both stages; False if a step went uphill."""
    all_closures = list(closures.values())
    if trusted is None:
        return problem.descend(all_closures, *_CAUCHY) and problem.descend(all_closures, *_GEMAN)
    if not problem.descend([handle for edge, handle in closures.items() if edge not in trusted], *_GEMAN):
        return False
    if all(closures[edge].chi2() < _MAX_WELL_FITTED_CHI2 for edge in trusted):
        return True
    return problem.descend(all_closures, *_GEMAN)


class _Problem:
    """One g2o graph. Its vertex 0 is the map's origin, which priors hang from."""

    def __init__(self, algorithm: str, poses: Mapping[int, Pose], fixed: Collection[int]) -> None:
        self._g2o = g2o = _binding()
        linear = g2o.LinearSolverEigenSE3()
        if hasattr(linear, "set_write_debug"):  # else a system that is not positive definite leaves a debug.txt behind
            linear.set_write_debug(False)
        self._algorithm = getattr(g2o, algorithm)(g2o.BlockSolverSE3(linear))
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

    def descend(self, reweighted: list[Any], kernel: str, width: float) -> bool:
        """Step until the cost converges, with this kernel on these edges. False if it rose, or a step failed."""
        for edge in reweighted:
            edge.set_robust_kernel(getattr(self._g2o, kernel)(width))
        self._optimizer.initialize_optimization()
        cost = self._cost()
        for _ in range(_MAX_ITERATIONS):
            if self._optimizer.optimize(1) < 1:
                return False
            before = cost
            cost = self._cost()
            if not before - cost > _MIN_COST_DECREASE * max(cost, 1.0):
                return cost < _MAX_COST_RATIO * before + _MIN_COST_DECREASE
        return True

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
