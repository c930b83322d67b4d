"""How far off one keyframe may be, as seen from another."""

import heapq
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.snapshot import LEVERED, Edge

GATE_SIGMAS = 3.5
DRIFT_A_METRE = 0.05
"""The most that odometry is taken to drift, where no covariance is at hand."""

# Odometry's covariance knows its noise but not its bias, so every metre adds this much: one sigma, in the map's axes.
_DRIFT = np.array([0.015, 0.015, 0.01, 0.001, 0.001, 0.005])
_LEAST = np.array([0.05, 0.05, 0.05, 0.01, 0.01, 0.012])
_DRIFT_LOOSENESS = float(_DRIFT**2 @ LEVERED)


@dataclass(frozen=True, eq=False)
class Window:
    """The 6x6 covariance of a keyframe's pose in the map's fixed axes, as a bound on where to look for it.

    Attributes:
        allowance: the part of the covariance that nothing measured, and that stands for odometry's unknown bias.
    """

    covariance: Floats
    allowance: Floats | float = 0.0

    def widened(self, distance: float, angle: float) -> "Window":
        """This window with a further error that reaches so far."""
        reaches = np.array([distance, distance, distance / 4, angle / 8, angle / 8, angle])
        return Window(self.covariance + np.diag((reaches / GATE_SIGMAS) ** 2))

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

    def admits(self, step: Floats, information: Floats) -> bool:
        """Whether a measurement that is `step` away is within the gate. Its free directions do not count."""
        combined = np.linalg.solve(np.eye(6) + information @ self.covariance, information)
        return bool(step @ combined @ step < GATE_SIGMAS**2 + 6)


def window_between(graph: PoseGraph, old: int, new: int) -> Window:
    """The uncertainty of `new` as seen from `old`, compounded along the surest path between them."""
    path = _surest_path(graph, old, new) if new > old else []
    covariance = np.diag(_LEAST**2)
    if not path:
        return Window(covariance)
    ends = graph.poses[[edge.second for edge in path]]
    turn, lever = np.zeros((len(path), 6, 6)), np.tile(np.eye(6), (len(path), 1, 1))
    turn[:, :3, :3] = turn[:, 3:, 3:] = ends[:, :3, :3]
    lever[:, :3, 3:] = np.cross((graph.poses[new, :3, 3] - ends[:, :3, 3])[:, None], np.eye(3))
    own = turn @ np.array([edge.covariance for edge in path]) @ turn.transpose(0, 2, 1)
    drift = np.array([_length(graph, edge) for edge in path])[:, None, None] * np.diag(_DRIFT**2)
    measured, allowance = ((lever @ part @ lever.transpose(0, 2, 1)).sum(0) for part in (own, drift))
    return Window(covariance + measured + allowance, allowance)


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
    return axes @ min(fixes, key=lambda edge: edge.looseness).covariance @ axes.T


def _surest_path(graph: PoseGraph, old: int, new: int) -> list[Edge]:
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
            while (step := came_by[k]) is not None:
                path.append(step)
                k = step.first + step.second - k
            return path
        for step in graph.edges_at(k):
            if (other := step.first + step.second - k) not in came_by:
                pushed += 1
                price = step.looseness + _DRIFT_LOOSENESS * _length(graph, step)
                heapq.heappush(queue, (cost + price, pushed, other, step))
    return []


def _length(graph: PoseGraph, edge: Edge) -> float:
    return 0.0 if edge.loop else graph.travel[edge.second] - graph.travel[edge.first]
