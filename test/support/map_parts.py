"""Maps to merge, each in its own frame, with the true pose of every frame by its stamp."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from support import surveys
from support.keyframe_walks import as_odometry, mapped

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.mapping.merging.merger import merge
from planeslam_ros.mapping.merging.parts import Part
from planeslam_ros.mapping.snapshot import Snapshot

DRIFT = (0.001, 0, 0.0001)  # m, m and rad of each link


@dataclass(frozen=True, eq=False)
class Walked:
    """`truth` has the pose in the building for each of the run's own keyframes."""

    snapshot: Snapshot
    truth: np.ndarray

    def origin_in(self, other):
        return pose.inverse(other.truth[0]) @ self.truth[0]


def walked(survey, rows=slice(None), start=0.0, bias=DRIFT, **mapping):
    rows = np.arange(len(survey.poses))[rows]
    keyframes = as_odometry([survey.keyframes[k] for k in rows], survey.poses[rows], bias=bias, start=start)
    return Walked(mapped(keyframes, **mapping).snapshot(), survey.poses[rows])


@functools.cache
def office_part(first, end, start=0.0, kind="laser"):
    return walked(surveys.office(kind), slice(first, end), start)


def merged(*walks, poses=None, force=False):
    notices = Notices()
    parts = [Part(f"map{n}", each.snapshot, (poses or {}).get(n)) for n, each in enumerate(walks, 1)]
    return merge(parts, notices, force), notices.lines()


@functools.cache
def small_merger():
    """Two walks along the office's first corridor, the second of them later, and their merged map."""
    one, other = office_part(0, 30), office_part(8, 34, 500.0)
    return one, other, merged(one, other)[0].snapshot


def worst_error(snapshot, *walks):
    """In metres, of a trajectory that must have just these walks' frames, in the first one's frame."""
    stamps = np.concatenate([each.snapshot.trajectory()[:, 0] for each in walks])
    truth = pose.inverse(walks[0].truth[0]) @ np.concatenate([each.truth for each in walks])
    order, trajectory = np.argsort(stamps, kind="stable"), snapshot.trajectory()
    assert trajectory[:, 0].tolist() == stamps[order].tolist()
    return np.linalg.norm(trajectory[:, 1:4] - truth[order, :3, 3], axis=1).max()


def with_base_lowered(walk, metres):
    """The same views by a rig whose base is so much nearer to the floor, or farther below it."""
    rise = pose.make(np.eye(3), metres * pose.UP)
    keyframes = tuple(
        replace(k, points=k.points + np.float32([0, 0, metres]), base_from_sensor=rise @ k.base_from_sensor)
        for k in walk.snapshot.keyframes
    )
    return Walked(replace(walk.snapshot, keyframes=keyframes), walk.truth @ pose.inverse(rise))
