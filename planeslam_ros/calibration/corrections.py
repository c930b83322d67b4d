"""A calibration, applied to what a sensor sends from then on. The base's frame stays as tracking has it."""

from dataclasses import replace

import numpy as np

from planeslam_ros.calibration.calibrator import Result
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.inertial.wheel_scales import WheelScales


def _offset(result: Result) -> float:
    """The fit's, unless its setting stands."""
    return 0.0 if result.findings[1].is_set else result.fit.offset


class ImuCorrection:
    """Turns and shifts the IMU's rows.

    Attributes:
        lever: its place on the base.
    """

    def __init__(self, result: Result) -> None:
        self._fit = result.fit
        self._offset = _offset(result)
        self.lever = result.fit.mount[:3, 3].copy()

    def apply(self, rows: Floats) -> Floats:
        """Rows of stamp, rate and force."""
        rotation = self._fit.mount[:3, :3]
        return np.c_[
            rows[:, 0] + self._offset, rows[:, 1:4] @ rotation.T, self._fit.force_sign * rows[:, 4:] @ rotation.T
        ]


class WheelCorrection:
    """Shifts and scales the wheels' rows, and makes them tell of the frame that tracking takes for the base."""

    def __init__(self, result: Result, given_mount: Pose) -> None:
        mount, _, *scales = result.findings
        self._offset = -_offset(result)
        self._true_from_base = result.fit.mount @ pose.inverse(given_mount) if mount.is_taken else np.eye(4)
        self._scales = WheelScales(*(each.found if each.is_taken else 1.0 for each in scales))

    def apply(self, rows: Floats) -> Floats:
        """The next rows of stamp and pose."""
        rows = self._scales.scaled(rows).copy()
        for row in rows:
            row[0] += self._offset
            row[1:] = pose.to_row(pose.from_row(row[1:]) @ self._true_from_base)
        return rows


class SensorCorrection:
    """Moves a further range sensor's observations to its true mount and time."""

    def __init__(self, result: Result) -> None:
        self._mount = None if result.findings[0].is_set else result.fit.mount
        self._offset = _offset(result)

    def apply(self, seen: Observation) -> Observation:
        """Its guess is left out, which odometry can do without."""
        mount = seen.base_from_sensor if self._mount is None else self._mount
        change = mount @ pose.inverse(seen.base_from_sensor)
        return replace(
            seen,
            stamp=seen.stamp + self._offset,
            base_from_sensor=mount,
            points=pose.apply(change, seen.points).astype(np.float32),
            normals=(seen.normals @ change[:3, :3].T).astype(np.float32),
            facets=seen.facets.moved(change),
            clear=pose.apply(change, seen.clear).astype(np.float32),
            guess=None,
            firing=None if seen.firing is None else replace(seen.firing, stamp=seen.firing.stamp + self._offset),
            placed=True,
        )
