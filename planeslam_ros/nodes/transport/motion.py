"""Motion from imu_fusion to odometry, and odometry's word of how far it needs it."""

import numpy as np
from sensor_msgs.msg import PointCloud2

from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.transport.tables import Table, require, sane

BATCHES, AWAITED = "planeslam/motion", "planeslam/motion_awaited"
MOTION = Table(np.float64, stamp=1, gyro=3, accel=3, lever=3, wheels=7, imu_rotation=4)
"""A row is the IMU's or the wheels'; the other's fields are NaN. Words follow the base in the frame's name, each after
an @: an aid that is unplaced, and `reversed` for an IMU that is read as NED."""
_UNIT_TOLERANCE = 1e-3  # on the length of a quaternion, far more than rounding


def motion_cloud(motion: Motion, base: str) -> PointCloud2:
    """A batch that is not empty, stamped as its newest sample."""
    count = len(motion.imu)
    rows = np.full((count + len(motion.wheels), MOTION.width), np.nan)
    rows[:count, :7] = motion.imu
    rows[:count, 7:10] = motion.lever
    rows[count:, 0] = motion.wheels[:, 0]
    rows[count:, 10:17] = motion.wheels[:, 1:]
    rows[:count, 17:] = pose.quaternion_from_rotation(motion.imu_rotation)
    frame = "@".join((base, *sorted(motion.unplaced), *(["reversed"] if motion.imu_reversed else [])))
    return MOTION.cloud(messages.header(float(rows[:, 0].max()), frame), rows)


def motion_of(cloud: PointCloud2) -> Motion:
    """The inverse of `motion_cloud`."""
    rows = MOTION.rows(cloud)
    count = int(np.isnan(rows[:, 10]).sum())
    imu = rows[:count, :7].copy()
    wheels = np.column_stack((rows[count:, 0], rows[count:, 10:17]))
    sound = sane(rows[:count, 1:10], wheels[:, 1:]) and np.isfinite(rows[:, 0]).all() and wheels[:, 4:].any(1).all()
    require(sound and all((part[1:, 0] > part[:-1, 0]).all() for part in (imu, wheels)), "samples are out of order")
    words = frozenset(cloud.header.frame_id.split("@")[1:])
    if not count:
        return Motion(imu, wheels, unplaced=words - {"reversed"})
    require(abs(np.linalg.norm(rows[0, 17:].clip(-2, 2)) - 1) < _UNIT_TOLERANCE, "the IMU's mount is no rotation")
    rotation = pose.rotation_from_quaternion(rows[0, 17:])
    return Motion(imu, wheels, rows[0, 7:10].copy(), rotation, "reversed" in words, words - {"reversed"})
