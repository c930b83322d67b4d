"""Rigid transforms.

Units are metres, radians and seconds. Quaternions are (x, y, z, w). A six-vector is translation, then rotation
vector, as in a ROS covariance. It perturbs a pose in one of two ways:

- *fixed axes* (`nudged`): the position moves along the outer frame's axes and the body turns about them, on the spot.
  Registration, the filter and the published covariance use this.
- *body axes*: `pose @ from_vector(step)`. The edges of the pose graph use this.

These run dozens of times a frame, where each call of NumPy costs more than the arithmetic. So they work on floats.
"""

import math
from collections.abc import Sequence

import numpy as np

from planeslam_ros.geometry.arrays import Floats, Pose

UP = np.array([0.0, 0.0, 1.0])
_IDENTITY, _IDENTITY_6 = np.eye(4), np.eye(6)
_Rows = Sequence[Sequence[float]]
_Quaternion = tuple[float, float, float, float]


def skew(vector: Floats) -> Floats:
    """The matrix of the cross product: `skew(a) @ b` is a x b."""
    x, y, z = vector.tolist()
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def rotation_from_quaternion(quaternion: Floats) -> Floats:
    """The rotation matrix of a quaternion of any non-zero length."""
    return _rotation(*quaternion.tolist())


def _rotation(x: float, y: float, z: float, w: float) -> Floats:
    return _pose(0.0, 0.0, 0.0, x, y, z, w)[:3, :3].copy()


def _pose(px: float, py: float, pz: float, x: float, y: float, z: float, w: float) -> Pose:
    """At the position p, with the quaternion (x, y, z, w)."""
    s = 2.0 / (x * x + y * y + z * z + w * w)
    entries = (
        1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w), px,
        s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w), py,
        s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y), pz,
        0.0, 0.0, 0.0, 1.0,
    )  # fmt: skip
    return np.array(entries).reshape(4, 4)


def quaternion_from_rotation(rotation: Floats) -> Floats:
    """The unit quaternion with w >= 0."""
    return np.array(_quaternion(rotation.tolist()))


def _quaternion(rows: _Rows) -> _Quaternion:
    """Of a rotation matrix, or of a pose's."""
    (a, b, c), (d, e, f), (g, h, i) = rows[0][:3], rows[1][:3], rows[2][:3]
    # Each case is the quaternion times one of its components; the largest component gives the most exact one.
    if a + e + i > max(a, e, i):
        x, y, z, w = h - f, c - g, d - b, 1 + a + e + i
    elif a >= max(e, i):
        x, y, z, w = 1 + a - e - i, b + d, c + g, h - f
    elif e >= i:
        x, y, z, w = b + d, 1 - a + e - i, f + h, c - g
    else:
        x, y, z, w = c + g, f + h, 1 - a - e + i, d - b
    length = math.copysign(math.hypot(x, y, z, w), w)
    return x / length, y / length, z / length, w / length


def exp(rotation_vector: Floats) -> Floats:
    """The rotation matrix of a rotation vector."""
    return _rotation(*_exp(*rotation_vector.tolist()))


def _exp(x: float, y: float, z: float) -> _Quaternion:
    angle = math.hypot(x, y, z)
    scale = math.sin(angle / 2) / angle if angle > 1e-9 else 0.5
    return scale * x, scale * y, scale * z, math.cos(angle / 2)


def log(rotation: Floats) -> Floats:
    """The rotation vector of a rotation matrix."""
    return np.array(_log(*_quaternion(rotation.tolist())))


def _log(x: float, y: float, z: float, w: float) -> tuple[float, float, float]:
    sine = math.hypot(x, y, z)
    scale = math.copysign(2 * math.atan2(sine, abs(w)) / sine if sine > 1e-9 else 2.0, w)
    return scale * x, scale * y, scale * z


def _product(left: Sequence[float], right: Sequence[float]) -> _Quaternion:
    (a, b, c, d), (x, y, z, w) = left, right
    return (
        d * x + a * w + b * z - c * y,
        d * y - a * z + b * w + c * x,
        d * z + a * y - b * x + c * w,
        d * w - a * x - b * y - c * z,
    )


def _turn(start: Sequence[float], end: Sequence[float]) -> tuple[float, float, float]:
    """The rotation vector, in fixed axes, from one quaternion to another."""
    x, y, z, w = start
    return _log(*_product(end, (-x, -y, -z, w)))


def shortest_arc(start: Floats, end: Floats) -> Floats:
    """The least rotation that turns the direction `start` into `end` (Cho, eq. 9)."""
    lengths = math.hypot(*start.tolist()) * math.hypot(*end.tolist())
    scalar = float(start @ end) + lengths
    if scalar > 1e-12 * lengths:
        x, y, z = skew(start).dot(end).tolist()
        return _rotation(x, y, z, scalar)
    # Opposite directions: half a turn about any perpendicular.
    return rotation_from_quaternion(np.append(skew(start)[:, np.abs(start).argmin()], 0.0))


def make(rotation: Floats, translation: Floats) -> Pose:
    """The pose with this rotation matrix and translation."""
    pose = _IDENTITY.copy()
    pose[:3, :3] = rotation
    pose[:3, 3] = translation
    return pose


def planar(x: float, y: float, yaw: float) -> Pose:
    """The pose of something that stands on the xy plane."""
    return from_vector(np.array([x, y, 0.0, 0.0, 0.0, yaw]))


def yaw_of(pose: Pose) -> float:
    """The heading of the pose's x axis."""
    return math.atan2(pose[1, 0], pose[0, 0])


def inverse(a_from_b: Pose) -> Pose:
    """`b_from_a`."""
    (a, b, c, x), (d, e, f, y), (g, h, i, z), _ = a_from_b.tolist()
    u, v, w = a * x + d * y + g * z, b * x + e * y + h * z, c * x + f * y + i * z
    return np.array((a, d, g, -u, b, e, h, -v, c, f, i, -w, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)


def between(world_from_a: Pose, world_from_b: Pose) -> Pose:
    """`a_from_b`."""
    return inverse(world_from_a).dot(world_from_b)


def apply(a_from_b: Pose, points: Floats) -> Floats:
    """Points given in b, one a row, in a."""
    return points @ a_from_b[:3, :3].T + a_from_b[:3, 3]


def from_vector(vector: Floats) -> Pose:
    """The pose with this translation and rotation vector."""
    px, py, pz, x, y, z = vector.tolist()
    return _pose(px, py, pz, *_exp(x, y, z))


def to_vector(pose: Pose) -> Floats:
    """The inverse of `from_vector`."""
    rows = pose.tolist()
    return np.array((rows[0][3], rows[1][3], rows[2][3], *_log(*_quaternion(rows))))


def from_row(row: Floats) -> Pose:
    """The pose of `x y z qx qy qz qw`."""
    return _pose(*row.tolist()[:7])


def to_row(pose: Pose) -> Floats:
    """The inverse of `from_row`."""
    return np.array(_row(pose))


def _row(pose: Pose) -> tuple[float, ...]:
    rows = pose.tolist()
    return rows[0][3], rows[1][3], rows[2][3], *_quaternion(rows)


def nudged(pose: Pose, step: Floats) -> Pose:
    """The pose after a step in fixed axes."""
    return _nudged(_row(pose), step.tolist())


def _nudged(row: Sequence[float], step: Sequence[float]) -> Pose:
    return _pose(row[0] + step[0], row[1] + step[1], row[2] + step[2], *_product(_exp(*step[3:6]), row[3:]))


def difference(pose: Pose, origin: Pose) -> Floats:
    """The step in fixed axes that `nudged` takes from `origin` to `pose`."""
    return np.array(_difference(_row(pose), _row(origin)))


def _difference(row: Sequence[float], origin: Sequence[float]) -> tuple[float, ...]:
    return row[0] - origin[0], row[1] - origin[1], row[2] - origin[2], *_turn(origin[3:], row[3:])


def lengths(step: Floats) -> tuple[float, float]:
    """The distance and the angle of a six-vector."""
    entries = step.tolist()
    return math.hypot(*entries[:3]), math.hypot(*entries[3:])


def lengths_between_rows(start: Sequence[float], end: Sequence[float]) -> tuple[float, float]:
    """The distance and the angle between two rows of `x y z qx qy qz qw`."""
    return math.dist(start[:3], end[:3]), math.hypot(*_turn(start[3:], end[3:]))


def interpolate(start: Pose, end: Pose, share: float) -> Pose:
    """The pose a share of the way from `start` to `end`; shares outside 0 to 1 extrapolate."""
    return interpolate_rows(_row(start), _row(end), share)


def interpolate_rows(start: Sequence[float], end: Sequence[float], share: float) -> Pose:
    """The same between two rows of `x y z qx qy qz qw`."""
    return _nudged(start, [share * entry for entry in _difference(end, start)])


def turn_axes(rotation: Floats) -> Floats:
    """The 6x6 matrix that turns both halves of a six-vector: with a pose's rotation, from body to fixed axes."""
    matrix = np.zeros((6, 6))
    matrix[:3, :3] = matrix[3:, 3:] = rotation
    return matrix


def rigid_step(origin: Floats, point: Floats) -> Floats:
    """The 6x6 matrix that takes a body's step at `origin`, in fixed axes, to the same motion at `point`."""
    carry = _IDENTITY_6.copy()
    carry[:3, 3:] = skew(origin - point)
    return carry


def position_sigma(covariance: Floats) -> float:
    """The standard deviation of a pose's position, along the direction in which that is greatest."""
    return math.sqrt(max(np.linalg.eigvalsh(covariance[:3, :3])[-1], 0.0))


def adjoint(a_from_b: Pose) -> Floats:
    """The 6x6 matrix that takes a small step in b's body axes to the same rigid motion in a's."""
    matrix = turn_axes(a_from_b[:3, :3])
    matrix[:3, 3:] = skew(a_from_b[:3, 3]) @ a_from_b[:3, :3]
    return matrix


def compose_rows(a_from_b: Pose, rows: Floats) -> Floats:
    """`a_from_b @ b_from_c` for (N, 7) poses that are given, and returned, as rows."""
    x, y, z, w = quaternion_from_rotation(a_from_b[:3, :3]).tolist()
    product = np.array([[w, z, -y, -x], [-z, w, x, -y], [y, -x, w, -z], [x, y, z, w]])
    return np.hstack((apply(a_from_b, rows[:, :3]), rows[:, 3:] @ product))
