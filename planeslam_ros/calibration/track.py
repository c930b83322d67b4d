"""The motion of one frame over the last two minutes, as a range sensor or the wheels tell it."""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.odometry.outputs import Estimate, RegisteredPose

KEPT_SECONDS = 120.0  # of motion; more adds time to each fit, and little accuracy
MIN_PERIOD_SECONDS = 0.04  # between two poses that are kept; nearer ones share their errors
MIN_INFORMATION = 1e-2 * np.eye(6)  # 1/m^2 and 1/rad^2; it stands in along a free direction, to give an inverse
MIN_TURN = 0.05  # rad of a step that counts as turning; less may be noise
MAX_GAP_SECONDS = 0.5  # between two poses; across a longer gap the motion is unknown


@dataclass(frozen=True, eq=False)
class Turns:
    """The integral of a frame's angular rate along its own axes. A gyro and a track both give it, without a mount.

    Attributes:
        sums: (N, 3) from the first stamp to each.
        flaws: (N,) how many of the intervals up to each stamp are void.
    """

    stamps: Floats
    sums: Floats
    flaws: Ints

    @classmethod
    def of(cls, stamps: Floats, steps: Floats, is_void: Bools | bool = False) -> "Turns":
        """From the (N - 1, 3) rotation vectors between the stamps."""
        void = (np.diff(stamps) > MAX_GAP_SECONDS) | is_void
        return cls(stamps, np.vstack((np.zeros(3), steps.cumsum(0))), np.r_[0, void.cumsum()])

    def between(self, starts: Floats, ends: Floats) -> Floats:
        """A rotation vector for each span of time."""
        sums = [np.interp(ends, self.stamps, axis) - np.interp(starts, self.stamps, axis) for axis in self.sums.T]
        return np.stack(sums, axis=-1)

    def covers(self, starts: Floats, ends: Floats) -> Bools:
        """Which spans of time are known all through."""
        first = self.stamps.searchsorted(starts, "right") - 1
        last = self.stamps.searchsorted(ends)
        inside = (first >= 0) & (last < len(self.stamps))
        return inside & (self.flaws.take(first, mode="clip") == self.flaws.take(last, mode="clip"))


@dataclass(frozen=True, eq=False)
class Track:
    """N poses in rising time.

    Attributes:
        free: (N, 3, 3) projections, in the world, onto the translations that each frame left free.
        lost: (N,) which frames left a rotation free.
        turn_noise: (N, 3, 3) the covariance of each one's rotation, about its own axes.
    """

    stamps: Floats
    poses: Floats
    free: Floats
    lost: Bools
    turn_noise: Floats

    @classmethod
    def of_rows(cls, rows: Floats) -> "Track":
        """From the wheels' rows of stamp and pose, which leave nothing free."""
        poses = np.tile(np.eye(4), (len(rows), 1, 1))
        poses[:, :3, :3] = Rotation.from_quat(rows[:, 4:]).as_matrix()
        poses[:, :3, 3] = rows[:, 1:4]
        return cls(
            rows[:, 0], poses, np.zeros((len(rows), 3, 3)), np.zeros(len(rows), bool), np.zeros((len(rows), 3, 3))
        )

    def of_frame(self, base_from_frame: Pose) -> "Track":
        """The track of another frame on the same base."""
        rotation = base_from_frame[:3, :3]
        return replace(self, poses=self.poses @ base_from_frame, turn_noise=rotation.T @ self.turn_noise @ rotation)

    @cached_property
    def _steps(self) -> Floats:
        rotations = self.poses[:, :3, :3]
        return Rotation.from_matrix(rotations[:-1].transpose(0, 2, 1) @ rotations[1:]).as_rotvec()

    @cached_property
    def turns(self) -> Turns:
        """Void next to a frame that is lost."""
        return Turns.of(self.stamps, self._steps, self.lost[:-1] | self.lost[1:])

    def spans(self, seconds: float, stride_seconds: float = 0.0) -> tuple[Ints, Ints]:
        """The first and last frames of spans of about this length whose turns are known; end to end, or at a stride."""
        period = np.median(np.diff(self.stamps))
        length, stride = (max(round(each / period), 1) for each in (seconds, stride_seconds or seconds))
        firsts = np.arange(0, len(self.stamps) - length, stride)
        firsts = firsts[self.turns.flaws[firsts] == self.turns.flaws[firsts + length]]
        return firsts, firsts + length

    def turn_whitening(self, firsts: Ints, lasts: Ints) -> Floats:
        """For each span, the 3x3 factor that shrinks a turn's residual about the axes that were held weakly."""
        variances, axes = np.linalg.eigh(self.turn_noise[firsts] + self.turn_noise[lasts])
        usual = np.median(variances[:, 0]) if len(variances) else 1.0
        return axes * np.sqrt(usual / np.maximum(variances, usual))[:, None] @ axes.transpose(0, 2, 1)

    def held(self, firsts: Ints, lasts: Ints) -> Floats:
        """For each span, the projection in the world onto what its blindest frame holds."""
        blindness = np.trace(self.free, axis1=1, axis2=2)
        blindest = [first + blindness[first : last + 1].argmax() for first, last in zip(firsts, lasts, strict=True)]
        return np.eye(3) - self.free[np.array(blindest, int)]

    def at(self, times: Floats) -> Floats:
        """The (M, 4, 4) poses at these times, interpolated."""
        before = (self.stamps.searchsorted(times, "right") - 1).clip(0, len(self.stamps) - 2)
        shares = ((times - self.stamps[before]) / np.diff(self.stamps)[before])[:, None]
        poses = self.poses[before]
        poses[:, :3, :3] = poses[:, :3, :3] @ Rotation.from_rotvec(shares * self._steps[before]).as_matrix()
        poses[:, :3, 3] += shares * (self.poses[before + 1, :3, 3] - poses[:, :3, 3])
        return poses


class TrackRecorder:
    """Keeps the recent registered poses of one session.

    Attributes:
        turned: radians through which the base has turned in all, by steps that are larger than the noise.
    """

    def __init__(self) -> None:
        self._frames: deque[RegisteredPose] = deque()
        self._session = 0
        self._last_turn_at = np.eye(3)
        self.turned = 0.0

    def add(self, estimate: Estimate) -> None:
        """Take the next estimate."""
        frames, registered = self._frames, estimate.registered
        if estimate.filter_pose.session != self._session:
            self._session = estimate.filter_pose.session
            frames.clear()
        if registered is None or (frames and registered.stamp < frames[-1].stamp + MIN_PERIOD_SECONDS):
            return
        rotation = registered.world_from_base[:3, :3]
        if not frames:
            self._last_turn_at = rotation
        elif np.vdot(self._last_turn_at, rotation) < 3 - MIN_TURN**2:  # that trace is 1 + 2 cos(angle)
            self.turned += float(np.linalg.norm(pose.log(self._last_turn_at.T @ rotation)))
            self._last_turn_at = rotation
        frames.append(registered)
        while registered.stamp - frames[0].stamp > KEPT_SECONDS:
            frames.popleft()

    def clear(self) -> None:
        """Forget the poses so far."""
        self._frames.clear()

    def track(self) -> Track | None:
        """None until there are two poses."""
        if len(self._frames) < 2:
            return None
        registered = self._frames
        degeneracies = [each.degeneracy for each in registered]
        poses = np.array([each.world_from_base for each in registered])
        to_world, to_base = poses[:, :3, :3], poses[:, :3, :3].transpose(0, 2, 1)
        free = to_world @ np.array([each.translations.T @ each.translations for each in degeneracies]) @ to_base
        lost = np.array([len(each.rotations) > 0 for each in degeneracies])
        covariances = np.linalg.inv(np.array([each.information for each in registered]) + MIN_INFORMATION)
        turn_noise = to_base @ covariances[:, 3:, 3:] @ to_world
        return Track(np.array([each.stamp for each in registered]), poses, free, lost, turn_noise)


class RowRecorder:
    """Keeps an aid's recent rows, whose first column is the stamp by its own clock."""

    def __init__(self) -> None:
        self._batches: deque[Floats] = deque()

    @property
    def newest(self) -> float:
        """The latest stamp; NaN if there is none."""
        return float(self._batches[-1][-1, 0]) if self._batches else np.nan

    def add(self, rows: Floats) -> None:
        """Take a batch that is not empty. If the clock has gone back, the earlier ones are forgotten."""
        if rows[0, 0] <= self.newest:
            self._batches.clear()
        self._batches.append(rows)
        while self.newest - self._batches[0][-1, 0] > KEPT_SECONDS:
            self._batches.popleft()

    def keep_latest(self) -> None:
        """Forget all but the latest batch."""
        self._batches = deque(list(self._batches)[-1:])

    def rows(self) -> Floats:
        """All that are kept; there must be some."""
        return np.concatenate(self._batches)
