"""Lists a stored map's loop closures, and optimises it anew with some dropped and others added."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.edge import Edge
from planeslam_ros.mapping.merging.by_hand import Wanted, measure
from planeslam_ros.mapping.merging.optimisation import (
    components,
    free_graph,
    laid_apart,
    name_of,
    residual,
    warn_of_outliers,
    without_needless_guesses,
)
from planeslam_ros.mapping.snapshot import Snapshot

_MAX_KNOWN_VARIANCE = 1.0  # m^2; along a direction with more, a closure says nothing
_MAX_ALIKE_GAP = 25  # ids between the ends of two closures, for both to tie the same two stretches of travel
_MAX_QUIET_MISS = 0.1  # m of a forced closure's residual; more shows as a double wall
_MIN_UNBENDING = 0.05  # m, a cell of the usual grid; if a drop moves no keyframe so far, it has changed nothing to see


@dataclass(frozen=True, eq=False)
class ClosureFigures:
    """How a closure stands in its map. Distances are in metres, along the directions that it constrains.

    Attributes:
        distance, angle, chi2: of its residual.
        off_odometry: how far it is from what the links between its ends say; None if no chain of links joins them.
    """

    edge: Edge
    distance: float
    angle: float
    chi2: float
    off_odometry: float | None


def closure_figures(snapshot: Snapshot) -> list[ClosureFigures]:
    """Of every closure, by rising ids of their later ends."""
    chained, roots = snapshot.poses.copy(), np.arange(len(snapshot.poses))
    edges = sorted(snapshot.edges, key=lambda edge: (edge.second, edge.first))
    for link in (edge for edge in edges if not edge.loop):
        chained[link.second] = chained[link.first] @ link.first_from_second
        roots[link.second] = roots[link.first]
    figures = []
    for edge in (edge for edge in edges if edge.loop):
        error = residual(snapshot.poses, edge)
        by_links = _known_length(edge, residual(chained, edge)) if roots[edge.first] == roots[edge.second] else None
        chi2 = float(error @ edge.information @ error)
        figures.append(ClosureFigures(edge, _known_length(edge, error), pose.lengths(error)[1], chi2, by_links))
    return figures


def edit(
    snapshot: Snapshot,
    drops: Sequence[tuple[range, range]],
    additions: Sequence[Wanted],
    notices: Notices,
    force: bool = False,
) -> Snapshot:
    """The map without the closures between each two ranges of ids, and with new ones. Inherited keyframes move too.

    With `force`, a new closure holds although the views do not verify it or other closures contradict it.
    """
    dropped = [edge for ends in drops for edge in _closures_between(snapshot, *ends)]
    added = {
        (edge.first, edge.second): edge for edge in (measure(snapshot, each, notices, force) for each in additions)
    }
    gone = {*dropped, *(edge for edge in snapshot.edges if edge.loop and (edge.first, edge.second) in added)}
    wanted = replace(snapshot, edges=(*(edge for edge in snapshot.edges if edge not in gone), *added.values()))
    kept = [edge for edge in without_needless_guesses(wanted).edges if edge not in added.values()]

    graph = free_graph(replace(snapshot, edges=tuple(kept)), added if force else ())
    for edge in added.values():
        if graph.islands[edge.first] == graph.islands[edge.second]:
            graph.add_closure(edge)
        else:
            graph.join(edge)
            graph.move(graph.islands[0], snapshot.poses[0] @ pose.inverse(graph.poses[0]))
    graph.optimise()
    for edge in added.values():
        if not graph.is_inlier(edge):
            raise PlaneslamError(
                f"closure {name_of(snapshot, edge)} fits the views but contradicts the rest of the graph, as a "
                "look-alike place does; drop the closures that are wrong, or add --force"
            )
        if (miss := _known_length(edge, residual(graph.poses, edge))) > _MAX_QUIET_MISS:
            name = name_of(snapshot, edge)
            notices.warn(
                f"{name} missed", f"closure {name} is still missed by {miss:.1f} m, as odometry contradicts it"
            )
    edited = replace(snapshot, poses=graph.poses.copy(), edges=graph.edges())
    warn_of_outliers(kept, edited, notices)
    if len(components(edited)) > 1:
        edited = laid_apart(edited, 0, notices)
    if largest_shift(snapshot, edited) < _MIN_UNBENDING:
        _warn_of_companions(edited, dropped, notices)
    return edited


def largest_shift(before: Snapshot, after: Snapshot) -> float:
    """The most that a keyframe has moved, in metres."""
    return float(np.linalg.norm(after.poses[:, :3, 3] - before.poses[:, :3, 3], axis=1).max(initial=0.0))


def _closures_between(snapshot: Snapshot, one: range, other: range) -> list[Edge]:
    ids = snapshot.ids.tolist()
    ends = {edge: (ids[edge.first], ids[edge.second]) for edge in snapshot.edges if edge.loop}
    found = [edge for edge, (a, b) in ends.items() if (a in one and b in other) or (b in one and a in other)]
    if not found:
        named = ":".join(str(each[0]) if each[0] == each[-1] else f"{each[0]}-{each[-1]}" for each in (one, other))
        raise PlaneslamError(f"the map has no closure {named}; `planeslam closures` without --drop lists them")
    return found


def _warn_of_companions(edited: Snapshot, dropped: Sequence[Edge], notices: Notices) -> None:
    """A wrong closure seldom comes alone, and the map stays bent until the last of them is gone."""
    kept = np.array([edited.ids[[edge.first, edge.second]] for edge in edited.edges if edge.loop]).reshape(-1, 2)
    for edge in dropped:
        alike = kept[(np.abs(kept - edited.ids[[edge.first, edge.second]]) <= _MAX_ALIKE_GAP).all(1)]
        if len(alike):
            ranges = ":".join(f"{ends.min()}-{ends.max()}" for ends in alike.T)
            text = (
                f"the map has hardly moved, as other closures tie the same places; if they are wrong too, drop {ranges}"
            )
            notices.warn("companions", text)
            return


def _known_length(edge: Edge, error: Floats) -> float:
    variances, axes = np.linalg.eigh(edge.covariance[:3, :3])
    return float(np.linalg.norm(error[:3] @ axes[:, variances < _MAX_KNOWN_VARIANCE]))
