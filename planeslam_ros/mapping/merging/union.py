"""Several maps as one snapshot, in which nothing ties them yet but the keyframes that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.mapping.edge import Edge
from planeslam_ros.mapping.merging.lineage import Recorded, trace
from planeslam_ros.mapping.merging.optimisation import between, components
from planeslam_ros.mapping.pruned import NO_ANCHOR, Batch, Pruned
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.odometry.outputs import Keyframe


@dataclass(frozen=True, eq=False)
class Union:
    """The maps' keyframes, each once and in the order of their recording.

    Attributes:
        snapshot: the poses of each island agree among themselves. Nothing in it is inherited.
        places: for each map, where each of its keyframes is in the snapshot.
    """

    snapshot: Snapshot
    places: list[Ints]


def unite(maps: Sequence[Snapshot]) -> Union:
    """Give all keyframes new ids, and carry the edges and the pruned frames over to them."""
    ordered, by_map = trace(maps)
    new_ids = {each: number for number, each in enumerate(ordered)}
    in_graph = {each: each.keyframe for each in ordered if each.keyframe is not None}
    place_of = {each: k for k, each in enumerate(in_graph)}
    ids = np.array([new_ids[each] for each in in_graph], int)
    places = [
        np.array([place_of[found[number]] for number in snapshot.ids.tolist()], int)
        for snapshot, found in zip(maps, by_map, strict=True)
    ]
    unlocated = {int(rows[k]) for snapshot, rows in zip(maps, places, strict=True) for k in snapshot.unlocated}
    poses, edges = _poses(maps, places, len(ids)), _edges(maps, places, ids)
    pruned = _batches(maps, by_map, new_ids)
    keyframes = _with_own_sessions(list(in_graph.values()), edges, ids)
    return Union(Snapshot(keyframes, poses, edges, 0, frozenset(unlocated), ids, pruned, merged=True), places)


def _with_own_sessions(keyframes: list[Keyframe], edges: Sequence[Edge], ids: Ints) -> tuple[Keyframe, ...]:
    """Sessions named anew from 1, since every run names its first 0, and so may one that continues this map."""
    linked = {edge.second for edge in edges if not edge.loop}
    renamed, session = [], 0
    for k, keyframe in enumerate(keyframes):
        previous = keyframes[k - 1]
        is_chained = k > 0 and (k in linked or ids[k] > ids[k - 1] + 1)  # pruning takes links away
        if not (is_chained and previous.session == keyframe.session and previous.number < keyframe.number):
            session += 1
        renamed.append(replace(keyframe, session=session))
    return tuple(renamed)


def _edges(maps: Sequence[Snapshot], places: list[Ints], ids: Ints) -> tuple[Edge, ...]:
    """Each once. A link whose ends no longer follow each other, as where two runs fork, becomes a closure."""
    edges: dict[tuple[int, int, bool], Edge] = {}
    for snapshot, rows in zip(maps, places, strict=True):
        for edge in snapshot.edges:
            moved = between(int(rows[edge.first]), int(rows[edge.second]), edge)
            if ids[moved.second] != ids[moved.first] + 1:
                moved = replace(moved, loop=True)
            edges.setdefault((moved.first, moved.second, moved.loop), moved)
    return tuple(edges.values())


def _poses(maps: Sequence[Snapshot], places: list[Ints], count: int) -> Floats:
    """Each island of each map as it is; or, if it shares keyframes with one that is laid already, laid by those."""
    waiting = [
        (rows[members], snapshot.poses[members])
        for snapshot, rows in zip(maps, places, strict=True)
        for members in components(snapshot)
    ]
    poses, is_laid = np.zeros((count, 4, 4)), np.zeros(count, bool)
    while waiting:
        rows, own = waiting.pop(next((n for n, (rows, _) in enumerate(waiting) if is_laid[rows].any()), 0))
        shared = is_laid[rows]
        if shared.any():
            last = np.flatnonzero(shared)[-1]
            own = poses[rows[last]] @ np.linalg.inv(own[last]) @ own
        poses[rows[~shared]] = own[~shared]
        is_laid[rows] = True
    return poses


def _batches(
    maps: Sequence[Snapshot], by_map: list[dict[int, Recorded]], new_ids: dict[Recorded, int]
) -> tuple[Batch, ...]:
    """The keyframes that no map has in its graph. A later map's come first, as they may hang on an earlier one's."""
    batches: list[Batch] = []
    done = {number for each, number in new_ids.items() if each.keyframe is not None}
    for snapshot, found in zip(maps, by_map, strict=True):
        own = []
        for batch in snapshot.pruned:
            pruned = batch.read()
            table = pruned.keyframes.copy()
            loose = table["anchor"] == NO_ANCHOR  # these have their poses in the map's own frame
            table["anchor"][loose] = snapshot.ids[0]
            table["anchor_from_base"][loose] = pose.inverse(snapshot.poses[0]) @ table["anchor_from_base"][loose]
            for column in ("id", "anchor"):
                table[column] = [new_ids[found[number]] for number in table[column].tolist()]
            wanted = np.array([number not in done for number in table["id"].tolist()])
            done.update(table["id"].tolist())
            if wanted.any():
                frames = pruned.frames[wanted.repeat(table["frames"])]
                by_id = np.argsort(table["id"][wanted].repeat(table["frames"][wanted]), kind="stable")
                own.append(Batch(Pruned(np.sort(table[wanted], order="id"), frames[by_id]).encode()))
        batches = own + batches
    return tuple(batches)
