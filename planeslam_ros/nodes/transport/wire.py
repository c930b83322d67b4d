"""Observations and poses as the standard messages that pass between the nodes. What is read back is checked."""

import math
from typing import NamedTuple

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import Image, PointCloud2

from planeslam_ros.frontend.firing import Firing, Timing
from planeslam_ros.frontend.observation import Guess, Observation, Sensor, Texture
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.nodes.base import raw
from planeslam_ros.nodes.base.cdr import Reader, Writer
from planeslam_ros.nodes.transport.tables import Table, packed, require, sane, unpacked
from planeslam_ros.odometry.outputs import FilterPose
from planeslam_ros.odometry.record import are_rigid
from planeslam_ros.sensors.messages import check_pose, stamp_of

PARTS = {"points": PointCloud2, "facets": PointCloud2, "guess": PoseWithCovarianceStamped}

POINTS = Table(np.float32, x=1, y=1, z=1, normal=3, time=1, noise=1, facet=1, rgb=1, share=1, firing=1)
"""A ray that met nothing has NaN for x, y and z, and its end in `normal`. Without colour, `rgb` is NaN.

`share` is a point's place in a spinning sensor's order. The first rows of `firing` then hold the sweep's seconds, the
driver's stamp less the header's, and the direction and the middle of its timing.
"""
_TEXTURE_HEAD = 6  # numbers before a texture's grids: its two leads and its pinhole
_FIRING_SIZE = 4  # of those numbers
FACETS = Table(np.float64, count=1, centre=3, spread=9, normal=3, noise=1)
_NO_GUESS = (0.0,) * 6 + (1.0,) + (0.0,) * 36  # no motion and no covariance, as in a new message
UNPLACED = "planeslam_unplaced"
"""The frame of the points of a sensor whose mount is unknown."""
NEEDS_GUESS = "planeslam/needs_guess"
FILTER_POSE = "planeslam/filter_pose"
_FILTER_POSE_SIZE = 1 + 2 * 16 + 36  # numbers: a stamp, two poses and a covariance
_MAX_STAMP = 2.0**31 - 100  # s; a Time holds no more, and TF is stamped ahead


class _Header(NamedTuple):
    stamp: Time
    frame_id: str


class RawPart(NamedTuple):
    """One of an observation's three messages: its header, by which they are joined, and the reader of the rest."""

    header: _Header
    body: Reader

    @classmethod
    def of(cls, serialised: bytes) -> "RawPart":
        """Take the header alone."""
        reader = Reader(serialised)
        whole, nanoseconds = reader.take("iI")
        return cls(_Header(Time(sec=whole, nanosec=nanoseconds), reader.string()), reader)


Parts = tuple[RawPart, RawPart, RawPart]


def observation_parts(observation: Observation, base: str, previous: float) -> tuple[bytes, bytes, bytes]:
    """The three of `PARTS`, serialised.

    The guess is a pose in the frame `base@previous`: the base as it was at the observation of that stamp. The facets
    of a sensor that has a label are in the frame `base@label`.
    """
    stamp, facets, guess = observation.stamp, observation.facets, observation.guess
    moments = (facets.counts[:, None], facets.centres, facets.spreads.reshape(-1, 9), facets.normals)
    labelled = f"{base}@{observation.frame}" if observation.frame else base
    return (
        POINTS.write(stamp, base if observation.placed else UNPLACED, _point_rows(observation)),
        FACETS.write(stamp, labelled, np.concatenate((*moments, facets.noise[:, None]), axis=1)),
        Writer().header(stamp, "").floats(_NO_GUESS).done()
        if guess is None
        else raw.write_pose(stamp, f"{base}@{previous!r}", guess.previous_from_base, guess.covariance),
    )


def _point_rows(observation: Observation) -> Floats:
    count = len(observation.points)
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
        lag = firing.stamp - observation.stamp
        rows[:count, 10] = firing.shares
        rows[:_FIRING_SIZE, 11] = firing.seconds, lag, firing.timing.direction, firing.timing.middle
    return rows


def observation(sensor: Sensor, parts: Parts, base_from_sensor: Pose, previous: float) -> Observation:
    """The inverse. A guess is left out unless it starts from the observation whose stamp is `previous`."""
    stamp = stamp_of(parts[0])
    table = POINTS.read(parts[0].body)
    moments = FACETS.read(parts[1].body)
    count = len(table) - np.count_nonzero(np.isnan(table[:, 0]))
    rows = table[:count]
    clear = table[count:, 3:6]
    require(sane(rows[:, :9], clear, moments), "an observation holds numbers that are not finite")
    labels = rows[:, 8].astype(np.int32)
    require(labels.min(initial=0) >= -1 and labels.max(initial=-1) < len(moments), "a point names no facet")
    columns = moments[:, 0], moments[:, 1:4], moments[:, 4:13].reshape(-1, 3, 3), moments[:, 13:16], moments[:, 16]
    return Observation(
        sensor=sensor,
        stamp=stamp,
        base_from_sensor=base_from_sensor,
        points=rows[:, :3].copy(),
        normals=rows[:, 3:6].copy(),
        times=rows[:, 6].copy(),
        noise=rows[:, 7].copy(),
        labels=labels,
        facets=Facets(*(column.copy() for column in columns)),
        guess=_guess(parts[2], previous),
        colours=unpacked(rows[:, 9]) if count and not np.isnan(rows[0, 9]) else None,
        clear=clear.copy(),
        frame=parts[1].header.frame_id.partition("@")[2],
        firing=_firing(rows, stamp),
        placed=parts[0].header.frame_id != UNPLACED,
    )


def _firing(rows: Floats, stamp: float) -> Firing | None:
    if len(rows) < _FIRING_SIZE or np.isnan(rows[0, 11]):
        return None
    shares, numbers = rows[:, 10].copy(), rows[:_FIRING_SIZE, 11]
    require(sane(shares, numbers), "an observation's firing order is not finite")
    seconds, lag, direction, middle = numbers.tolist()
    return Firing(shares, seconds, stamp + lag, Timing(direction, middle))


def _guess(part: RawPart, previous: float) -> Guess | None:
    if not part.header.frame_id.endswith(f"@{previous!r}"):
        return None
    row = check_pose(part.body.floats(7))
    covariance = np.array(part.body.floats(36)).reshape(6, 6)
    require(np.isfinite(covariance).all(), "a guess has no valid covariance")
    return Guess(pose.from_row(np.array(row)), covariance)


def texture_image(observation: Observation, texture: Texture) -> bytes:
    """A 32FC2 Image of brightness and inverse depth, after a row for its other numbers. Its frame is the label."""
    height, width = texture.brightness.shape
    cells = np.zeros((height + 1, max(width, _TEXTURE_HEAD), 2), "<f4")
    cells[0, :_TEXTURE_HEAD, 0] = texture.lead, texture.depth_lead, *texture.pinhole
    cells[1:, :width] = np.dstack((texture.brightness, texture.inverse_depth))
    return raw.write_image(observation.stamp, observation.frame, cells, "32FC2")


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


def filter_pose_message(frame: FilterPose, odom: str) -> bytes:
    """A Float64MultiArray of the stamp, both poses and the covariance, row by row, labelled `odom@session`."""
    numbers = np.concatenate(([frame.stamp], frame.odom_from_base, frame.world_from_base, frame.covariance), axis=None)
    dimensions, stride, offset = 1, 0, 0
    writer = Writer().counts(dimensions).string(f"{odom}@{frame.session}")
    return writer.counts(len(numbers), stride, offset, len(numbers)).floats(numbers.tolist()).done()


def filter_pose(serialised: bytes) -> tuple[str, FilterPose]:
    """The inverse: the name of the `odom` frame, and the pose."""
    reader = Reader(serialised)
    odom, _, session = (reader.string() if reader.count() == 1 else "").rpartition("@")
    named = odom and session.isdecimal() and len(session) <= 20
    require(named and reader.take("4I")[-1] == _FILTER_POSE_SIZE, "a pose is not laid out as this version's")
    stamp, *numbers = reader.floats(_FILTER_POSE_SIZE)
    poses, covariance = np.array(numbers[:32]).reshape(2, 4, 4), np.array(numbers[32:]).reshape(6, 6)
    require(abs(stamp) < _MAX_STAMP and are_rigid(poses) and all(map(math.isfinite, numbers)), "a pose is not valid")
    return odom, FilterPose(int(session), stamp, poses[0], poses[1], covariance)
