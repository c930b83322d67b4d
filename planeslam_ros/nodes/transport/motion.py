"""Motion from imu_fusion to odometry, and odometry's word of how far it needs it."""

import math
from itertools import pairwise

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.nodes.base.cdr import Reader
from planeslam_ros.nodes.transport.tables import Table, require, sane

BATCHES, AWAITED = "planeslam/motion", "planeslam/motion_awaited"
MOTION = Table(np.float64, stamp=1, gyro=3, accel=3, lever=3, wheels=7, imu_rotation=4)
"""A row is the IMU's or the wheels'; the other's fields are NaN. Words follow the base in the frame's name, each after
an @: an aid that is unplaced, and `reversed` for an IMU that is read as NED."""
_WHEEL_COLUMNS = np.r_[0, 10:17]  # the stamp, and the wheels' own
_UNIT_TOLERANCE = 1e-3  # on the length of a quaternion, far more than rounding


def newest_stamp(motion: Motion) -> float:
    """Of a batch that is not empty."""
    return max(float(rows[-1, 0]) for rows in (motion.imu, motion.wheels) if len(rows))


def write_motion(motion: Motion, base: str) -> bytes:
    """Such a batch as a PointCloud2, with that stamp."""
    count = len(motion.imu)
    rows = np.full((count + len(motion.wheels), MOTION.width), np.nan)
    rows[:count, :7] = motion.imu
    rows[:count, 7:10] = motion.lever
    rows[:count, 17:] = pose.quaternion_from_rotation(motion.imu_rotation)
    rows[count:, _WHEEL_COLUMNS] = motion.wheels
    frame = "@".join((base, *sorted(motion.unplaced), *(["reversed"] if motion.imu_reversed else [])))
    return MOTION.write(newest_stamp(motion), frame, rows)


def read_motion(serialised: bytes) -> Motion:
    """The inverse of `write_motion`."""
    reader = Reader(serialised)
    words = frozenset(reader.header()[1].split("@")[1:])
    rows = MOTION.read(reader)
    count = np.count_nonzero(np.isnan(rows[:, 10]))
    imu, wheels = rows[:count, :7].copy(), rows[count:].take(_WHEEL_COLUMNS, axis=1)
    are_wheels_sound = not len(wheels) or (sane(wheels[:, 1:]) and wheels[:, 4:].any(1).all())
    require(sane(rows[:count, 1:10]) and are_wheels_sound, "a sample holds numbers that are not valid")
    require(_are_rising(imu[:, 0].tolist()) and _are_rising(wheels[:, 0].tolist()), "samples are out of order")
    if not count:
        return Motion(imu, wheels, unplaced=words - {"reversed"})
    require(abs(math.hypot(*rows[0, 17:].tolist()) - 1) < _UNIT_TOLERANCE, "the IMU's mount is no rotation")
    rotation = pose.rotation_from_quaternion(rows[0, 17:])
    return Motion(imu, wheels, rows[0, 7:10].copy(), rotation, "reversed" in words, words - {"reversed"})


def _are_rising(stamps: list[float]) -> bool:
    """And finite."""
    return all(early < late for early, late in pairwise((-math.inf, *stamps, math.inf)))
