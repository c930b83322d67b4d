"""Observations, motion and poses as the standard messages that pass between the nodes. What is read back is checked."""

import array
from dataclasses import astuple
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import Float64MultiArray, MultiArrayDimension, MultiArrayLayout

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.frontend.firing import Firing, Timing
from planeslam_ros.frontend.observation import Guess, Observation, Sensor, Texture
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.transport.sensor_messages import picture
from planeslam_ros.nodes.transport.tables import Table, packed, unpacked
from planeslam_ros.odometry.outputs import FilterPose
from planeslam_ros.odometry.record import are_rigid
from planeslam_ros.sensors.messages import pose_of, stamp_of

PARTS = {"points": PointCloud2, "facets": PointCloud2, "guess": PoseWithCovarianceStamped}
Parts = tuple[PointCloud2, PointCloud2, PoseWithCovarianceStamped]

POINTS = Table(np.float32, x=1, y=1, z=1, normal=3, time=1, noise=1, facet=1, rgb=1, share=1, firing=1)
"""A ray that met nothing has NaN for x, y and z, and its end in `normal`. Without colour, `rgb` is NaN.

`share` is a point's place in a spinning sensor's order. The first rows of `firing` then hold the sweep's seconds, the
driver's stamp less the header's, and the direction and the middle of its timing.
"""
_TEXTURE_HEAD = 6  # numbers before a texture's grids: its two leads and its pinhole
_FIRING_SIZE = 4  # of those numbers
FACETS = Table(np.float64, count=1, centre=3, spread=9, normal=3, noise=1)
MOTION = Table(np.float64, stamp=1, gyro=3, accel=3, lever=3, wheels=7, imu_rotation=4)
"""A row is the IMU's or the wheels'; the other's fields are NaN. Words follow the base in the frame's name, each after
an @: an aid that is unplaced, and `reversed` for an IMU that is read as NED."""
UNPLACED = "planeslam_unplaced"
"""The frame of the points of a sensor whose mount is unknown."""
FILTER_POSE = "planeslam/filter_pose"
_FILTER_POSE_SIZE = 1 + 2 * 16 + 36  # numbers: a stamp, two poses and a covariance
_MAX_VALUE = 1e9  # in any unit; no measurement is larger, and squares of such still fit a float32
_UNIT_TOLERANCE = 1e-3  # on the length of a quaternion, far more than rounding
_MAX_STAMP = 2.0**31 - 100  # s; a Time holds no more, and TF is stamped ahead


def observation_parts(observation: Observation, base: str, previous: float) -> Parts:
    """The guess is a pose in the frame `base@previous`: the base as it was at the observation of that stamp.

    The facets of a sensor that has a label are in the frame `base@label`.
    """
    header = messages.header(observation.stamp, base)
    labelled = messages.header(observation.stamp, f"{base}@{observation.frame}") if observation.frame else header
    count = len(observation.points)
    facets = observation.facets
    rows = np.full((count + len(observation.clear), POINTS.width), np.nan, np.float32)
    rows[:count, :3] = observation.points
    rows[:count, 3:6] = observation.normals
    rows[count:, 3:6] = observation.clear
    rows[:count, 6] = observation.times
    rows[:count, 7] = observation.noise
    rows[:count, 8] = observation.labels
    if observation.colours is not None:
        rows[:count, 9] = packed(observation.colours)
    if (firing := observation.firing) is not None and count >= _FIRING_SIZE:
        rows[:count, 10] = firing.shares
        rows[:_FIRING_SIZE, 11] = firing.seconds, firing.stamp - observation.stamp, *astuple(firing.timing)
    moments = (facets.counts, facets.centres, facets.spreads.reshape(-1, 9), facets.normals, facets.noise)
    guess = PoseWithCovarianceStamped(header=messages.header(observation.stamp, ""))
    if observation.guess is not None:
        guess.header.frame_id = f"{base}@{previous!r}"
        guess.pose = messages.pose_with_covariance(observation.guess.previous_from_base, observation.guess.covariance)
    if not observation.placed:
        header = messages.header(observation.stamp, UNPLACED)
    return POINTS.cloud(header, rows), FACETS.cloud(labelled, np.column_stack(moments)), guess


def observation(sensor: Sensor, parts: Parts, base_from_sensor: Pose, previous: float) -> Observation:
    """The inverse. A guess is left out unless it starts from the observation whose stamp is `previous`."""
    table = POINTS.rows(parts[0])
    moments = FACETS.rows(parts[1])
    count = len(table) - int(np.isnan(table[:, 0]).sum())
    rows = table[:count]
    clear = table[count:, 3:6]
    _require(_sane(rows[:, :9], clear, moments), "an observation holds numbers that are not finite")
    labels = rows[:, 8].astype(np.int32)
    _require(labels.min(initial=0) >= -1 and labels.max(initial=-1) < len(moments), "a point names no facet")
    counts, centres, spreads, normals, noise = (part.copy() for part in np.split(moments, (1, 4, 13, 16), axis=1))
    return Observation(
        sensor=sensor,
        stamp=stamp_of(parts[0]),
        base_from_sensor=base_from_sensor,
        points=rows[:, :3].copy(),
        normals=rows[:, 3:6].copy(),
        times=rows[:, 6].copy(),
        noise=rows[:, 7].copy(),
        labels=labels,
        facets=Facets(counts.ravel(), centres, spreads.reshape(-1, 3, 3), normals, noise.ravel()),
        guess=_guess(parts[2], previous),
        colours=unpacked(rows[:, 9]) if count and not np.isnan(rows[0, 9]) else None,
        clear=clear.copy(),
        frame=parts[1].header.frame_id.partition("@")[2],
        firing=_firing(rows, stamp_of(parts[0])),
        placed=parts[0].header.frame_id != UNPLACED,
    )


def _firing(rows: Floats, stamp: float) -> Firing | None:
    if len(rows) < _FIRING_SIZE or np.isnan(rows[0, 11]):
        return None
    shares, numbers = rows[:, 10].copy(), rows[:_FIRING_SIZE, 11]
    _require(_sane(shares, numbers), "an observation's firing order is not finite")
    seconds, lag, direction, middle = numbers.tolist()
    return Firing(shares, seconds, stamp + lag, Timing(direction, middle))


def _guess(message: PoseWithCovarianceStamped, previous: float) -> Guess | None:
    if not message.header.frame_id.endswith(f"@{previous!r}"):
        return None
    covariance = np.array(message.pose.covariance).reshape(6, 6)
    _require(np.isfinite(covariance).all(), "a guess has no valid covariance")
    return Guess(pose_of(message.pose.pose), covariance)


def texture_image(observation: Observation, texture: Texture) -> Image:
    """32FC2 of brightness and inverse depth, after a row for its other numbers. Its frame is the sensor's label."""
    height, width = texture.brightness.shape
    cells = np.zeros((height + 1, max(width, _TEXTURE_HEAD), 2), "<f4")
    cells[0, :_TEXTURE_HEAD, 0] = texture.lead, texture.depth_lead, *texture.pinhole
    cells[1:, :width] = np.dstack((texture.brightness, texture.inverse_depth))
    return picture(observation.stamp, observation.frame, cells, "32FC2")


def texture(image: Image, stamp: float) -> Texture:
    """The inverse, for the observation of this stamp: one that comes too late for its own goes with the next."""
    height, width = image.height, image.width
    is_whole = height > 1 and width >= _TEXTURE_HEAD and len(image.data) == 8 * height * width
    _require(is_whole and image.encoding == "32FC2", "a texture is not laid out as this version's")
    cells = np.frombuffer(image.data, "<f4").reshape(height, width, 2)
    leads, pinhole = np.split(cells[0, :_TEXTURE_HEAD, 0].astype(float), [2])
    _require(_sane(cells) and (pinhole[:2] >= 1).all(), "a texture holds numbers that are not valid")
    lead, depth_lead = (leads + (stamp_of(image) - stamp)).tolist()
    return Texture(lead, depth_lead, cells[1:, :, 0].copy(), cells[1:, :, 1].copy(), pinhole)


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


def motion(cloud: PointCloud2) -> Motion:
    """The inverse of `motion_cloud`."""
    rows = MOTION.rows(cloud)
    count = int(np.isnan(rows[:, 10]).sum())
    imu = rows[:count, :7].copy()
    wheels = np.column_stack((rows[count:, 0], rows[count:, 10:17]))
    sound = _sane(rows[:count, 1:10], wheels[:, 1:]) and np.isfinite(rows[:, 0]).all() and wheels[:, 4:].any(1).all()
    _require(sound and all((part[1:, 0] > part[:-1, 0]).all() for part in (imu, wheels)), "samples are out of order")
    words = frozenset(cloud.header.frame_id.split("@")[1:])
    if not count:
        return Motion(imu, wheels, unplaced=words - {"reversed"})
    _require(abs(np.linalg.norm(rows[0, 17:].clip(-2, 2)) - 1) < _UNIT_TOLERANCE, "the IMU's mount is no rotation")
    rotation = pose.rotation_from_quaternion(rows[0, 17:])
    return Motion(imu, wheels, rows[0, 7:10].copy(), rotation, "reversed" in words, words - {"reversed"})


def filter_pose_message(frame: FilterPose, odom: str) -> Float64MultiArray:
    """The stamp, both poses and the covariance, row by row, labelled `odom@session`."""
    numbers = np.concatenate(([frame.stamp], frame.odom_from_base, frame.world_from_base, frame.covariance), axis=None)
    layout = MultiArrayLayout(dim=[MultiArrayDimension(label=f"{odom}@{frame.session}", size=len(numbers))])
    return Float64MultiArray(layout=layout, data=array.array("d", numbers.tobytes()))


def filter_pose(message: Float64MultiArray) -> tuple[str, FilterPose]:
    """The inverse: the name of the `odom` frame, and the pose."""
    odom, _, session = (message.layout.dim[0].label if message.layout.dim else "").rpartition("@")
    named = odom and session.isdecimal() and len(session) <= 20
    _require(named and len(message.data) == _FILTER_POSE_SIZE, "a pose is not laid out as this version's")
    stamp, poses, covariance = np.split(np.array(message.data), (1, 33))
    poses = poses.reshape(2, 4, 4)
    _require(abs(stamp[0]) < _MAX_STAMP and are_rigid(poses) and np.isfinite(covariance).all(), "a pose is not valid")
    return odom, FilterPose(int(session), float(stamp[0]), poses[0], poses[1], covariance.reshape(6, 6))


def _sane(*arrays: Floats) -> bool:
    return all(np.abs(part).max(initial=0.0) < _MAX_VALUE for part in arrays)


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise PlaneslamError(f"{fault}; only planeslam's own nodes should publish here")
