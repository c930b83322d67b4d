"""The standard messages that come or go at every frame or faster, to and from their bytes."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.nodes.base.cdr import Reader, Writer
from planeslam_ros.sensors.measurements import ImuSample

_IMU_NUMBERS = 37  # the orientation, the rate and the force, each with its covariance


class TfLink(NamedTuple):
    """A TransformStamped. `row` is x y z qx qy qz qw."""

    stamp: float
    parent: str
    child: str
    row: tuple[float, ...]


def read_imu(serialised: bytes) -> tuple[float, str, tuple[float, ...]]:
    """An Imu's stamp, its frame, and the numbers that `imu_sample` takes."""
    reader = Reader(serialised)
    stamp, frame = reader.header()
    numbers = reader.floats(_IMU_NUMBERS)
    return stamp, frame, numbers[:5] + numbers[13:17] + numbers[25:29]


def write_imu(sample: ImuSample, frame: str) -> bytes:
    """An Imu. A sample without an orientation says so by its covariance."""
    numbers = [0.0] * _IMU_NUMBERS
    numbers[:5] = (0.0, 0.0, 0.0, 1.0, -1.0) if sample.orientation is None else (*sample.orientation.tolist(), 0.0)
    numbers[13:16] = sample.gyro.tolist()
    numbers[25:28] = sample.accel.tolist()
    return Writer().header(sample.stamp, frame).floats(numbers).done()


def write_image(stamp: float, frame: str, pixels: NDArray[Any], encoding: str) -> bytes:
    """An Image, with one copy of its pixels."""
    writer = Writer().header(stamp, frame).counts(*pixels.shape[:2]).string(encoding)
    content = np.ascontiguousarray(pixels).reshape(-1).view(np.uint8).data
    return writer.flag(sys.byteorder == "big").counts(pixels[0].nbytes).octets(content).done()


def read_links(serialised: bytes) -> list[TfLink]:
    """Those of a TFMessage."""
    reader = Reader(serialised)
    return [_link(reader) for _ in range(reader.count())]


def write_links(links: Sequence[TfLink]) -> bytes:
    """A TFMessage."""
    writer = Writer().counts(len(links))
    for link in links:
        writer.header(link.stamp, link.parent).string(link.child).floats(link.row)
    return writer.done()


def write_pose(stamp: float, frame: str, frame_from_base: Pose, covariance: Floats) -> bytes:
    """A PoseWithCovarianceStamped."""
    return Writer().header(stamp, frame).floats(_with_covariance(pose.to_row(frame_from_base), covariance)).done()


def read_odometry(serialised: bytes) -> TfLink:
    """An Odometry's pose, as the link from its frame to its child frame."""
    return _link(Reader(serialised))


def write_odometry(
    stamp: float, frames: tuple[str, str], place: tuple[Pose, Floats], twist: tuple[Floats, Floats]
) -> bytes:
    """An Odometry, from its frame and its child frame. The pose and the twist come with their covariances."""
    numbers = _with_covariance(pose.to_row(place[0]), place[1]) + _with_covariance(*twist)
    return Writer().header(stamp, frames[0]).string(frames[1]).floats(numbers).done()


def _link(reader: Reader) -> TfLink:
    return TfLink(*reader.header(), reader.frame(), reader.floats(7))


def _with_covariance(values: Floats, covariance: Floats) -> list[float]:
    return [*values.tolist(), *covariance.ravel().tolist()]
