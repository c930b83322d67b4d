"""Errors of a trajectory: ATE and RPE (Sturm et al. 2012), or errors over relations (Kuemmerle et al. 2009).

Trajectories are (N, 8) rows of `stamp x y z qx qy qz qw`, in any order. Poses between two rows are interpolated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Bools, Floats
from planeslam_ros.recordings.trajectories.trajectory import RELATIONS_LAYOUT, TUM_LAYOUT

RPE_INTERVAL = 1.0  # s
LONGEST_GAP = 0.5  # s; a trajectory says nothing inside a longer gap, unless such gaps are usual in it
SAME_STAMP = 1e-3  # s


@dataclass(frozen=True, eq=False)
class Comparison:
    """What a score sums up.

    Attributes:
        stamps, errors: the seconds at which the two were compared, and the metres between them.
        estimate, reference: (N, 3) positions in one frame. Relations give no reference, and the estimate's whole path.
    """

    stamps: Floats
    errors: Floats
    estimate: Floats
    reference: Floats | None


@dataclass(frozen=True)
class TrajectoryErrors:
    """ATE in metres after the best rigid alignment, and the RMS of RPE over a second; NaN if the run is shorter."""

    poses: int
    total: int
    ate_rmse: float
    ate_mean: float
    ate_max: float
    rpe_translation: float
    rpe_rotation_deg: float

    def lines(self) -> list[str]:
        """In words."""
        drift = f"{self.rpe_translation:.4f} m and {self.rpe_rotation_deg:.3f} degrees RMSE over {RPE_INTERVAL:g} s"
        return [
            f"ATE  {self.ate_rmse:.4f} m RMSE, {self.ate_mean:.4f} m mean, {self.ate_max:.4f} m at most",
            f"RPE  {drift if np.isfinite(self.rpe_translation) else 'none: no two poses are a second apart'}",
            f"over {self.poses} of {self.total} poses",
        ]


@dataclass(frozen=True)
class RelationErrors:
    """The mean and the standard deviation of the error, in metres and degrees, over the relations that are covered."""

    covered: int
    total: int
    translation: float
    translation_spread: float
    rotation_deg: float
    rotation_spread_deg: float

    def lines(self) -> list[str]:
        """In words."""
        return [
            f"translation  {self.translation:.4f} +- {self.translation_spread:.4f} m",
            f"rotation     {self.rotation_deg:.3f} +- {self.rotation_spread_deg:.3f} degrees",
            f"over {self.covered} of {self.total} relations",
        ]


def trajectory_errors(estimate: Floats, reference: Floats) -> TrajectoryErrors:
    """ATE and RPE."""
    return compare_trajectories(estimate, reference)[0]


def compare_trajectories(estimate: Floats, reference: Floats) -> tuple[TrajectoryErrors, Comparison]:
    """Compare at the stamps of the sparser of the two, so that it is the denser one that is interpolated."""
    ours, theirs = _Track(estimate), _Track(reference)
    sparser = ours if ours.step >= theirs.step else theirs
    stamps = sparser.stamps[ours.covers(sparser.stamps) & theirs.covers(sparser.stamps)]
    if len(stamps) < 2:
        raise PlaneslamError(
            f"the estimate ({ours.span()}) and the reference ({theirs.span()}) share fewer than two poses; "
            "both must be stamped by one clock"
        )
    found, true = ours.at(stamps), theirs.at(stamps)
    aligned = _aligned(found[:, :3, 3], true[:, :3, 3])
    distances = np.linalg.norm(aligned - true[:, :3, 3], axis=1)

    later = np.interp(stamps + RPE_INTERVAL, stamps, np.arange(len(stamps))).round().astype(int)
    first = np.flatnonzero(np.abs(stamps[later] - stamps - RPE_INTERVAL) < min(0.6 * sparser.step, RPE_INTERVAL / 4))
    drift = (np.nan, np.nan)
    if len(first):
        metres, degrees = _differences(*(np.linalg.inv(poses[first]) @ poses[later[first]] for poses in (found, true)))
        drift = (_rms(metres), _rms(degrees))
    errors = TrajectoryErrors(
        len(stamps), len(sparser.stamps), _rms(distances), float(distances.mean()), float(distances.max()), *drift
    )
    return errors, Comparison(stamps, distances, aligned, true[:, :3, 3])


def compare_relations(estimate: Floats, relations: Floats) -> tuple[RelationErrors, Comparison]:
    """Compare with rows of `t1 t2 x y z roll pitch yaw`: the pose at t2 in the pose at t1."""
    track = _Track(estimate)
    known = relations[track.covers(relations[:, 0]) & track.covers(relations[:, 1])]
    if not len(known):
        raise PlaneslamError(
            f"no relation has both its stamps in the estimate ({track.span()}); "
            f"the reference must be of the same recording, as `{RELATIONS_LAYOUT}` or `{TUM_LAYOUT}`"
        )
    found = np.linalg.inv(track.at(known[:, 0])) @ track.at(known[:, 1])
    metres, degrees = _differences(found, _poses(Rotation.from_euler("xyz", known[:, 5:]), known[:, 2:5]))
    spreads = (metres.mean(), metres.std(), degrees.mean(), degrees.std())
    comparison = Comparison(known[:, :2].max(axis=1), metres, track.at(track.stamps)[:, :3, 3], None)
    return RelationErrors(len(known), len(relations), *map(float, spreads)), comparison


class _Track:
    """A trajectory as a function of time."""

    def __init__(self, rows: Floats) -> None:
        if len(rows) < 2 or np.ptp(rows[:, 0]) == 0:
            raise PlaneslamError("a trajectory with fewer than two stamps cannot be scored")
        self._rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
        self.stamps = self._rows[:, 0]
        self.step = float(np.median(np.diff(self.stamps)))

    def span(self) -> str:
        return f"{self.stamps[0]:.3f} to {self.stamps[-1]:.3f} s"

    def _neighbours(self, stamps: Floats) -> tuple[Floats, Floats]:
        after = np.clip(np.searchsorted(self.stamps, stamps), 1, len(self.stamps) - 1)
        return self._rows[after - 1], self._rows[after]

    def covers(self, stamps: Floats) -> Bools:
        before, after = (rows[:, 0] for rows in self._neighbours(stamps))
        between = (before <= stamps) & (stamps <= after) & (after - before <= max(LONGEST_GAP, 10 * self.step))
        return between | (np.minimum(np.abs(stamps - before), np.abs(stamps - after)) < SAME_STAMP)

    def at(self, stamps: Floats) -> Floats:
        before, after = self._neighbours(stamps)
        shares = np.clip((stamps - before[:, 0]) / (after[:, 0] - before[:, 0]), 0.0, 1.0)[:, None]
        start, end = Rotation.from_quat(before[:, 4:]), Rotation.from_quat(after[:, 4:])
        turned = start * Rotation.from_rotvec(shares * (start.inv() * end).as_rotvec())
        return _poses(turned, before[:, 1:4] + shares * (after[:, 1:4] - before[:, 1:4]))


def _poses(rotations: Rotation, positions: Floats) -> Floats:
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = rotations.as_matrix(), positions
    return poses


def _aligned(points: Floats, target: Floats) -> Floats:
    """The points after the rigid motion, without scale, that lays them best on the target (Kabsch)."""
    centred = points - points.mean(0)
    left, _, right = np.linalg.svd((target - target.mean(0)).T @ centred)
    return centred @ (left @ np.diag([1.0, 1.0, np.linalg.det(left @ right)]) @ right).T + target.mean(0)


def _differences(found: Floats, true: Floats) -> tuple[Floats, Floats]:
    """How far each motion is from the true one, in metres and degrees."""
    errors = np.linalg.inv(true) @ found
    return np.linalg.norm(errors[:, :3, 3], axis=1), np.degrees(Rotation.from_matrix(errors[:, :3, :3]).magnitude())


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
