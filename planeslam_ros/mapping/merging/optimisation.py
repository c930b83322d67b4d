"""What merging and editing both do to a stored map's pose graph: turn edges round, find islands, and optimise."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.mapping.edge import Edge
from planeslam_ros.mapping.graph import PoseGraph
from planeslam_ros.mapping.hint import USUAL_SIGMAS, Hint
from planeslam_ros.mapping.mapper import side_by_side
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.mapping.solver import Prior, Solution, solve

_MAX_FIRM_VARIANCE = 1.0  # m^2 of `Edge.lever_variance`; a closure with more leaves a direction free
_MIN_GUESS_SIGMA = 0.9 * USUAL_SIGMAS[5]  # rad about every axis; ICP always knows some turn far better
_MAX_NAMED = 8  # closures in one line of text


def between(first: int, second: int, edge: Edge) -> Edge:
    """An edge's measurement between two other places. It is turned round if need be, so that the lower comes first."""
    if first < second:
        return replace(edge, first=first, second=second)
    second_from_first = pose.inverse(edge.first_from_second)
    carry = pose.adjoint(second_from_first)
    information = carry.T @ edge.information @ carry
    return Edge(second, first, second_from_first, (information + information.T) / 2, edge.loop)


def components(snapshot: Snapshot) -> list[Ints]:
    """The keyframes of each island, by the edges alone: inherited ones too may lie in several."""
    count = len(snapshot.keyframes)
    ends = np.array([(edge.first, edge.second) for edge in snapshot.edges], int).reshape(-1, 2)
    islands, labels = connected_components(coo_matrix((np.ones(len(ends)), ends.T), (count, count)), directed=False)
    return sorted((np.flatnonzero(labels == island) for island in range(islands)), key=lambda members: members[0])


def without_needless_guesses(snapshot: Snapshot) -> Snapshot:
    """Without the closures that hold only a user's rough pose, where measured ones now tie the same two parts.

    Loose as they are, they would bend a long chain of links.
    """
    firm = [edge for edge in snapshot.edges if not edge.loop or edge.lever_variance < _MAX_FIRM_VARIANCE]
    parts = np.zeros(len(snapshot.keyframes), int)
    for number, members in enumerate(components(replace(snapshot, edges=tuple(firm)))):
        parts[members] = number

    def is_needless(edge: Edge) -> bool:
        is_guess = edge.loop and np.linalg.eigvalsh(edge.covariance[3:, 3:])[0] > _MIN_GUESS_SIGMA**2
        return bool(is_guess and parts[edge.first] == parts[edge.second])

    return replace(snapshot, edges=tuple(edge for edge in snapshot.edges if not is_needless(edge)))


def footprint(map_from_base: Pose) -> Pose:
    """The pose as seen from above: x, y and heading, as a hint counts them."""
    return pose.inverse(Hint(np.eye(4), np.diag(USUAL_SIGMAS**2), None).correction(map_from_base, np.eye(4)))


def residual(poses: Floats, edge: Edge) -> Floats:
    """The six-vector, in body axes, by which the poses differ from what an edge measured."""
    return pose.to_vector(pose.inverse(poses[edge.first] @ edge.first_from_second) @ poses[edge.second])


def free_graph(snapshot: Snapshot, insisted: Collection[tuple[int, int]] = ()) -> PoseGraph:
    """A graph in which every keyframe may move, however far.

    All its closures were verified, so each has its full weight at first, and outliers are found only then. The
    `insisted` ones, by their ends, keep their full weight throughout.
    """

    def solver(
        poses: Mapping[int, Pose], edges: Sequence[Edge], fixed: Collection[int], priors: Sequence[Prior], _: object
    ) -> Solution:
        edges = [replace(edge, loop=False) if (edge.first, edge.second) in insisted else edge for edge in edges]
        solution = solve(poses, edges, fixed, priors, {edge for edge in edges if edge.loop})
        is_insisted = [(edge.first, edge.second) in insisted for edge in edges]
        return replace(solution, chi2=np.where(is_insisted, 0.0, solution.chi2))

    return PoseGraph(snapshot, 0, solver)


def laid_apart(snapshot: Snapshot, kept: int, notices: Notices) -> Snapshot:
    """With every island but that of the keyframe `kept` moved clear of it, as a run does, and a warning of them."""
    graph = PoseGraph(snapshot)
    apart = sum(island != graph.islands[kept] and k not in snapshot.unlocated for k, island in enumerate(graph.islands))
    if not apart:
        return snapshot
    poses = side_by_side(graph)
    poses[:, :3, 3] += snapshot.poses[kept, :3, 3] - poses[kept, :3, 3]
    remedy = "tie them to it with `planeslam closures --add`"
    notices.warn("islands", f"{apart} keyframes lie beside the map, since no closure places them in it; {remedy}")
    return replace(snapshot, poses=poses)


def name_of(snapshot: Snapshot, edge: Edge) -> str:
    """A closure as users name it: by the ids of its two keyframes."""
    return f"{snapshot.ids[edge.first]}:{snapshot.ids[edge.second]}"


def warn_of_outliers(edges: Sequence[Edge], after: Snapshot, notices: Notices) -> None:
    """Name those of the edges that an optimisation has rejected."""
    kept = set(after.edges)
    if lost := [name_of(after, edge) for edge in edges if edge not in kept]:
        named = ", ".join(lost[:_MAX_NAMED]) + (f" and {len(lost) - _MAX_NAMED} more" if lost[_MAX_NAMED:] else "")
        notices.warn("outliers", f"closures that the rest of the graph now contradicts were left out: {named}")
