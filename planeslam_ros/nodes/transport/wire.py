"""Observations and poses as the standard messages that pass between the nodes. What is read back is checked."""

import array
from dataclasses import astuple

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import Image, PointCloud2
from std_msgs.msg import Float64MultiArray, MultiArrayDimension, MultiArrayLayout

from planeslam_ros.frontend.firing import Firing, Timing
from planeslam_ros.frontend.observation import Guess, Observation, Sensor, Texture
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.transport.sensor_messages import picture
from planeslam_ros.nodes.transport.tables import Table, packed, require, sane, unpacked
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
UNPLACED = "planeslam_unplaced"
"""The frame of the points of a sensor whose mount is unknown."""
NEEDS_GUESS = "planeslam/needs_guess"
FILTER_POSE = "planeslam/filter_pose"
_FILTER_POSE_SIZE = 1 + 2 * 16 + 36  # numbers: a stamp, two poses and a covariance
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
    require(sane(rows[:, :9], clear, moments), "an observation holds numbers that are not finite")
    labels = rows[:, 8].astype(np.int32)
    require(labels.min(initial=0) >= -1 and labels.max(initial=-1) < len(moments), "a point names no facet")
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
    require(sane(shares, numbers), "an observation's firing order is not finite")
    seconds, lag, direction, middle = numbers.tolist()
    return Firing(shares, seconds, stamp + lag, Timing(direction, middle))


def _guess(message: PoseWithCovarianceStamped, previous: float) -> Guess | None:
    if not message.header.frame_id.endswith(f"@{previous!r}"):
        return None
    covariance = np.array(message.pose.covariance).reshape(6, 6)
    require(np.isfinite(covariance).all(), "a guess has no valid covariance")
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
    require(is_whole and image.encoding == "32FC2", "a texture is not laid out as this version's")
    cells = np.frombuffer(image.data, "<f4").reshape(height, width, 2)
    leads, pinhole = np.split(cells[0, :_TEXTURE_HEAD, 0].astype(float), [2])
    require(sane(cells) and (pinhole[:2] >= 1).all(), "a texture holds numbers that are not valid")
    lead, depth_lead = (leads + (stamp_of(image) - stamp)).tolist()
    return Texture(lead, depth_lead, cells[1:, :, 0].copy(), cells[1:, :, 1].copy(), pinhole)


def filter_pose_message(frame: FilterPose, odom: str) -> Float64MultiArray:
    """The stamp, both poses and the covariance, row by row, labelled `odom@session`."""
    numbers = np.concatenate(([frame.stamp], frame.odom_from_base, frame.world_from_base, frame.covariance), axis=None)
    layout = MultiArrayLayout(dim=[MultiArrayDimension(label=f"{odom}@{frame.session}", size=len(numbers))])
    return Float64MultiArray(layout=layout, data=array.array("d", numbers.tobytes()))


def filter_pose(message: Float64MultiArray) -> tuple[str, FilterPose]:
    """The inverse: the name of the `odom` frame, and the pose."""
    odom, _, session = (message.layout.dim[0].label if message.layout.dim else "").rpartition("@")
    named = odom and session.isdecimal() and len(session) <= 20
    require(named and len(message.data) == _FILTER_POSE_SIZE, "a pose is not laid out as this version's")
    stamp, poses, covariance = np.split(np.array(message.data), (1, 33))
    poses = poses.reshape(2, 4, 4)
    require(abs(stamp[0]) < _MAX_STAMP and are_rigid(poses) and np.isfinite(covariance).all(), "a pose is not valid")
    return odom, FilterPose(int(session), float(stamp[0]), poses[0], poses[1], covariance.reshape(6, 6))
