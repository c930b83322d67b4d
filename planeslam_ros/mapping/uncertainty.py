"""The covariance of one keyframe relative to another, and the gate that it sets on a search for loop closures."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.edge import LEVER_WEIGHTS, Edge
from planeslam_ros.mapping.graph import PoseGraph

GATE_SIGMAS = 3.5  # how far a search reaches along one axis: 99.95% of a normal error
GATE_CHI2 = GATE_SIGMAS**2 + 6  # 18.25, the 99.4% quantile of chi-squared with 6 degrees of freedom
MAX_DRIFT_PER_METRE = 0.05
"""In m/m, where no covariance is at hand. Less misses loops after poor odometry; more offers look-alike places."""

# Odometry's covariance knows its noise but not its bias, so each metre adds their squares: m and rad in the map's axes.
_DRIFT_SIGMAS = np.array([0.015, 0.015, 0.01, 0.001, 0.001, 0.005])
# In m and rad; a narrower gate would refuse a match's own error.
_MIN_SIGMAS = np.array([0.05, 0.05, 0.05, 0.01, 0.01, 0.012])
_DRIFT_LEVER_VARIANCE = float(_DRIFT_SIGMAS**2 @ LEVER_WEIGHTS)  # m^2 for each metre, as `Edge.lever_variance` has it
# Shares of a widening that go to height and to tilt, which the floor and gravity keep from slipping as far.
_HEIGHT_SHARE, _TILT_SHARE = 1 / 4, 1 / 8


@dataclass(frozen=True, eq=False)
class SearchGate:
    """The 6x6 covariance of a keyframe's pose in the map's fixed axes, as a bound on where to look for it.

    Attributes:
        allowance: the part of the covariance that nothing measured, and that stands for odometry's unknown bias.
    """

    covariance: Floats
    allowance: Floats | float = 0.0

    def widened(self, distance: float, angle: float) -> "SearchGate":
        """This gate with a further error that reaches so far."""
        tilt = angle * _TILT_SHARE
        reaches = np.array([distance, distance, distance * _HEIGHT_SHARE, tilt, tilt, angle])
        return SearchGate(self.covariance + np.diag((reaches / GATE_SIGMAS) ** 2))

    @property
    def distance(self) -> float:
        """How far it reaches horizontally, in metres."""
        return GATE_SIGMAS * float(np.sqrt(np.linalg.eigvalsh(self.covariance[:2, :2])[1]))

    @property
    def angle(self) -> float:
        """How far it reaches in heading, in radians."""
        return GATE_SIGMAS * float(np.sqrt(self.covariance[5, 5]))

    def along(self, directions: Floats) -> Floats:
        """How far it reaches along each of (N, 3) unit vectors, in metres."""
        return GATE_SIGMAS * np.sqrt(np.einsum("ni,ij,nj->n", directions, self.covariance[:3, :3], directions))

    def admits(self, innovation: Floats, information: Floats) -> bool:
        """The chi-squared test of a measurement that is so far from the graph's pose. Free directions do not count."""
        # The inverse of the sum of both covariances, in a form that allows a singular information matrix.
        combined = np.linalg.solve(np.eye(6) + information @ self.covariance, information)
        return bool(innovation @ combined @ innovation < GATE_CHI2)


def gate_between(graph: PoseGraph, old: int, new: int) -> SearchGate:
    """The uncertainty of `new` as seen from `old`, compounded along the least uncertain path between them."""
    path = _least_uncertain_path(graph, old, new) if new > old else []
    position = graph.poses[new, :3, 3]
    return gate_at(position, covariances_at_origin(graph, path).sum(0))


def covariances_at_origin(graph: PoseGraph, edges: Sequence[Edge]) -> Floats:
    """(N, 2, 6, 6) each edge's covariance and its allowance, as those of a rigid motion about the map's origin.

    In that form they add up along a path, wherever it ends.
    """
    ends = graph.poses[[edge.second for edge in edges]]
    turn = np.zeros((len(edges), 6, 6))  # from each edge's body axes to the map's
    turn[:, :3, :3] = turn[:, 3:, 3:] = ends[:, :3, :3]
    own = turn @ np.array([edge.covariance for edge in edges]).reshape(-1, 6, 6) @ turn.transpose(0, 2, 1)
    drift = np.array([_length(graph, edge) for edge in edges])[:, None, None] * np.diag(_DRIFT_SIGMAS**2)
    lever = _lever(-ends[:, :3, 3])[:, None]
    return lever @ np.stack((own, drift), axis=1) @ lever.transpose(0, 1, 3, 2)


def gate_at(position: Floats, at_origin: Floats) -> SearchGate:
    """The gate of a keyframe at this position, from the sum of `covariances_at_origin` along the path to it."""
    lever = _lever(position[None])[0]
    measured, allowance = lever @ at_origin @ lever.T
    return SearchGate(np.diag(_MIN_SIGMAS**2) + measured + allowance, allowance)


def edge_cost(graph: PoseGraph, edge: Edge) -> float:
    """What an edge adds to the uncertainty of a path, in m^2."""
    return edge.lever_variance + _DRIFT_LEVER_VARIANCE * _length(graph, edge)


def _lever(offsets: Floats) -> Floats:
    """(N, 6, 6) the Jacobians of a pose by a rigid motion about a point, from which it has these offsets."""
    lever = np.tile(np.eye(6), (len(offsets), 1, 1))
    lever[:, :3, 3:] = np.cross(offsets[:, None], np.eye(3))
    return lever


def fix_covariance(graph: PoseGraph, k: int) -> Floats:
    """6x6 in the map's fixed axes, of what placed a keyframe besides odometry: a closure, or a guess over a pause."""
    fixes = [
        edge
        for edge in graph.edges_at(k)
        if edge.second == k and (edge.loop or graph.keyframes[edge.first].session != graph.keyframes[k].session)
    ]
    if not fixes:
        return np.zeros((6, 6))
    axes = pose.turn_axes(graph.poses[k, :3, :3])
    return axes @ min(fixes, key=lambda edge: edge.lever_variance).covariance @ axes.T


def _least_uncertain_path(graph: PoseGraph, old: int, new: int) -> list[Edge]:
    """Dijkstra's search from `new`. Inherited keyframes never move, so any of them is as good as `old`."""
    queue: list[tuple[float, int, int, Edge | None]] = [(0.0, 0, new, None)]
    came_by: dict[int, Edge | None] = {}
    pushed = 0
    while queue:
        cost, _, k, edge = heapq.heappop(queue)
        if k in came_by:
            continue
        came_by[k] = edge
        if k == old or max(k, old) < graph.inherited:
            path = []
            while (onward := came_by[k]) is not None:
                path.append(onward)
                k = onward.other_end(k)
            return path
        for onward in graph.edges_at(k):
            if (other := onward.other_end(k)) not in came_by:
                pushed += 1
                heapq.heappush(queue, (cost + edge_cost(graph, onward), pushed, other, onward))
    return []


def _length(graph: PoseGraph, edge: Edge) -> float:
    return 0.0 if edge.loop else graph.travel[edge.second] - graph.travel[edge.first]
