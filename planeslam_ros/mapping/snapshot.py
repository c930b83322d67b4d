"""The map at one moment: all that the map layers and the results are made from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.mapping.edge import Edge
from planeslam_ros.mapping.pruned import NO_ANCHOR, PRUNED_KEYFRAME, Batch, Pruned
from planeslam_ros.odometry.outputs import FRAME, Keyframe


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Keyframes with their places in `map`. It never changes, so any thread may read it.

    Attributes:
        keyframes: in the order added. In a later snapshot of the same map, one may have lost points and facets, and
            one that has none may have been pruned.
        poses: (K, 4, 4) `map_from_base` of each. `map` has z up wherever that is known.
        edges: odometry links and the loop closures that are inliers.
        inherited: how many keyframes, from the first on, came from a stored map. Their frames are not this run's.
        unlocated: the keyframes whose frames have no place in `map`, since the robot was not localised then.
        ids: (K,) rising. A keyframe has the same in every snapshot of its map. By default they count from 0.
        pruned: the frames of the keyframes that have left the graph, in the order that they left.
        merged: it is made of several maps, so its frames are listed by their stamps and not by their keyframes.
    """

    keyframes: tuple[Keyframe, ...]
    poses: Floats
    edges: tuple[Edge, ...]
    inherited: int = 0
    unlocated: frozenset[int] = frozenset()
    ids: Ints = field(default_factory=lambda: np.zeros(0, int))
    pruned: tuple[Batch, ...] = ()
    merged: bool = False

    def __post_init__(self) -> None:
        if len(self.ids) != len(self.keyframes):
            object.__setattr__(self, "ids", np.arange(len(self.keyframes)))

    @property
    def loop_closures(self) -> int:
        """How many of this run's closures are inliers."""
        return sum(edge.loop and edge.second >= self.inherited for edge in self.edges)

    def part(self, members: Sequence[int] | Ints) -> "Snapshot":
        """These keyframes alone, in rising order, with their poses and ids."""
        rows = np.asarray(members, int)
        return Snapshot(tuple(self.keyframes[k] for k in rows.tolist()), self.poses[rows], (), ids=self.ids[rows])

    def frames(self) -> np.ndarray:
        """The FRAME records of this run, row for row with the trajectory."""
        return self._in_order([(ids, frames) for ids, frames, _ in self._stretches(located=True)])

    def odometry(self) -> Floats:
        """(N, 8) rows of stamp and pose in `odom`, as they were known live."""
        stretches = self._stretches(located=False)
        return self._in_order([(ids, np.c_[each["stamp"], each["odom_from_base"]]) for ids, each, _ in stretches])

    def trajectory(self) -> Floats:
        """(N, 8) rows of stamp and pose in `map`. What a link has changed by is spread over the frames along it."""
        return self._in_order([(ids, np.c_[each["stamp"], rows]) for ids, each, rows in self._stretches(located=True)])

    def batch_of(self, anchors: Mapping[int, int | None]) -> Batch:
        """What is to be kept of these keyframes when they are pruned, each hung on its anchor."""
        members = sorted(anchors)
        table = np.zeros(len(members), PRUNED_KEYFRAME)
        for row, k in enumerate(members):
            anchor = anchors[k]
            number, place = (NO_ANCHOR, np.eye(4)) if anchor is None else (self.ids[anchor], self.poses[anchor])
            count = len(self.keyframes[k].frames)
            table[row] = self.ids[k], number, pose.inverse(place) @ self.poses[k], k not in self.unlocated, count
        frames = _joined([self.keyframes[k].frames for k in members])
        from_map = _rows(np.linalg.inv(self.poses[members])).repeat(table["frames"].tolist(), axis=0)
        frames["keyframe_from_base"] = _composed(from_map, self._in_map(members, frames))
        return Batch(Pruned(table, frames).encode())

    def _stretches(self, located: bool) -> Iterator[tuple[Ints, np.ndarray, Floats]]:
        """This run's frames, some at a time: their keyframes' ids, their FRAME records and their poses in `map`."""
        own = [k for k in range(self.inherited, len(self.keyframes)) if not (located and k in self.unlocated)]
        frames = _joined([self.keyframes[k].frames for k in own])
        yield self.ids[own].repeat([len(self.keyframes[k].frames) for k in own]), frames, self._in_map(own, frames)

        first_own_id = self.ids[self.inherited - 1] + 1 if self.inherited else 0
        places = {NO_ANCHOR: np.eye(4), **dict(zip(self.ids.tolist(), self.poses, strict=True))} if self.pruned else {}
        for batch in reversed(self.pruned):  # an anchor leaves the graph later than what hangs on it
            pruned = batch.read()
            table = pruned.keyframes
            poses = np.array([places[anchor] for anchor in table["anchor"].tolist()]) @ table["anchor_from_base"]
            places.update(zip(table["id"].tolist(), poses, strict=True))
            wanted = (table["id"] >= first_own_id) & (table["located"] >= located)
            frames, counts = pruned.frames[wanted.repeat(table["frames"])], table["frames"][wanted]
            rows = _composed(_rows(poses[wanted]).repeat(counts, axis=0), frames["keyframe_from_base"].astype(float))
            yield table["id"][wanted].repeat(counts), frames, _normalised(rows)

    def _in_order(self, stretches: list[tuple[Ints, np.ndarray]]) -> np.ndarray:
        """One table of the stretches' rows, each of which starts with its stamp."""
        ids, rows = (np.concatenate(column) for column in zip(*stretches, strict=True))
        stamps = rows["stamp"] if rows.dtype.names else rows[:, 0]
        return rows[np.argsort(stamps if self.merged else ids, kind="stable")]

    def _in_map(self, members: list[int], frames: np.ndarray) -> Floats:
        """(N, 7) the poses of these keyframes' frames."""
        by_previous = self._as_first_linked()
        ends = np.array([[pose.to_row(by_previous.get(k, self.poses[k])), pose.to_row(self.poses[k])] for k in members])
        ends = np.repeat(ends.reshape(-1, 2, 7), [len(self.keyframes[k].frames) for k in members], axis=0)
        # Each frame's pose by way of the keyframe before it and by way of its own, blended by the time between them.
        early, late = (_composed(ends[:, end], frames["keyframe_from_base"].astype(float)) for end in (0, 1))
        early[:, 3:] *= np.copysign(1.0, (early[:, 3:] * late[:, 3:]).sum(1, keepdims=True))
        return _normalised(early + frames["share"][:, None] * (late - early))

    def _as_first_linked(self) -> dict[int, Pose]:
        """Where each keyframe would be by the one before it and by the link that its frames agree with."""
        places = {}
        for edge in self.edges:
            previous, keyframe = self.keyframes[edge.first], self.keyframes[edge.second]
            if not edge.loop and keyframe.links and follows(previous, keyframe):
                places[edge.second] = self.poses[edge.first] @ keyframe.links[-1].previous_from_base
        return places


def follows(previous: Keyframe, keyframe: Keyframe) -> bool:
    """Whether the two are neighbours in one session."""
    return (previous.session, previous.number + 1) == (keyframe.session, keyframe.number)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, FRAME), *parts])


def _rows(poses: Floats) -> Floats:
    return np.array([pose.to_row(each) for each in poses]).reshape(-1, 7)


def _normalised(rows: Floats) -> Floats:
    """With unit quaternions whose scalar is not negative."""
    rows[:, 3:] /= np.copysign(np.linalg.norm(rows[:, 3:], axis=1, keepdims=True), rows[:, 6:])
    return rows


def _composed(a_from_b: Floats, b_from_c: Floats) -> Floats:
    """The products of two tables of `x y z qx qy qz qw`."""
    axis, scalar = a_from_b[:, 3:6], a_from_b[:, 6:]
    other_axis, other_scalar = b_from_c[:, 3:6], b_from_c[:, 6:]
    shift = b_from_c[:, :3]
    return np.hstack(
        (
            a_from_b[:, :3] + shift + 2 * np.cross(axis, np.cross(axis, shift) + scalar * shift),
            scalar * other_axis + other_scalar * axis + np.cross(axis, other_axis),
            scalar * other_scalar - (axis * other_axis).sum(1, keepdims=True),
        )
    )
