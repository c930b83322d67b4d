"""One trajectory in the forms in which other programs write it."""

import numpy as np
import yaml
from scipy.spatial.transform import Rotation
from support import ros_messages as ros

EUROC = (
    "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], "
    "v_RS_R_x [m s^-1], v_RS_R_y [m s^-1], v_RS_R_z [m s^-1], b_w_RS_S_x [rad s^-1], b_w_RS_S_y [rad s^-1], "
    "b_w_RS_S_z [rad s^-1], b_a_RS_S_x [m s^-2], b_a_RS_S_y [m s^-2], b_a_RS_S_z [m s^-2]"
)
TUM = "{t} {x} {y} {z} {qx} {qy} {qz} {qw}"
W_FIRST = "{t} {x} {y} {z} {qw} {qx} {qy} {qz}"
KITTI = "{r[0]} {r[1]} {r[2]} {x} {r[3]} {r[4]} {r[5]} {y} {r[6]} {r[7]} {r[8]} {z}"
KINDS = {
    "PoseStamped": "geometry_msgs",
    "PoseWithCovarianceStamped": "geometry_msgs",
    "TransformStamped": "geometry_msgs",
    "Odometry": "nav_msgs",
}


def walk(count=30, start=ros.T0):
    """Ten poses a second, turning about every axis."""
    times = np.arange(count) / 10
    places = np.sin(times[:, None] * [0.9, 0.6, 0.3] + [0, 1, 2]) * [3, 2, 0.2]
    turns = Rotation.from_euler("xyz", np.sin(times[:, None] * [0.4, 0.5, 0.7] + [1, 2, 3]))
    return np.column_stack((start + times, places, turns.as_quat()))


def table(rows, form, heading=""):
    """Lines of `form`, whose fields name the values."""
    lines = [heading] if heading else []
    for row in rows.tolist():
        values = dict(zip(("t", "x", "y", "z", "qx", "qy", "qz", "qw"), row, strict=True))
        us = round(row[0] * 1e6)
        values |= {"ms": us // 1000, "us": us, "ns": us * 1000, "sec": us // 10**6, "nsec": us % 10**6 * 1000}
        matrix = Rotation.from_quat(row[4:]).as_matrix().ravel().tolist()
        lines.append(form.format(**values, r=matrix, mm=[1000 * value for value in row[1:4]]))
    return "\n".join(lines) + "\n"


def fields(kind, row, child="base"):
    """A message as nested dicts, in the order of its definition."""
    place, turn = dict(zip("xyz", row[1:4], strict=True)), dict(zip("xyzw", row[4:], strict=True))
    header, held, zero = ros.header(row[0], "map"), {"position": place, "orientation": turn}, dict.fromkeys("xyz", 0.0)
    with_covariance = {"pose": held, "covariance": [0.0] * 36}
    twist = {"twist": {"linear": zero, "angular": dict(zero)}, "covariance": [0.0] * 36}
    return {"header": header} | {
        "PoseStamped": {"pose": held},
        "PoseWithCovarianceStamped": {"pose": with_covariance},
        "TransformStamped": {"child_frame_id": child, "transform": {"translation": place, "rotation": turn}},
        "Odometry": {"child_frame_id": child, "pose": with_covariance, "twist": twist},
    }[kind]


def messages(kind, rows):
    """A Path grows, and each message holds all of it so far."""
    if kind != "Path":
        return [fields(kind, row) for row in rows.tolist()]
    poses = messages("PoseStamped", rows)
    return [{"header": ros.header(rows[count - 1, 0], "map"), "poses": poses[:count]} for count in (2, len(rows))]


def events(kind, rows, topic="/pose"):
    """For `write_bag`, logged a little after their stamps."""
    name = f"{KINDS.get(kind, 'nav_msgs')}/msg/{kind}"
    return [(ros.T0 + 0.03 + k / 10, topic, ros.make(name, each)) for k, each in enumerate(messages(kind, rows))]


def as_ros1(value):
    if isinstance(value, list):
        return [as_ros1(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "stamp" in value:
        return {"seq": 7, **value, "stamp": {"secs": value["stamp"]["sec"], "nsecs": value["stamp"]["nanosec"]}}
    return {name: as_ros1(item) for name, item in value.items()}


def echo(sent):
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return "".join(yaml.dump(message, Dumper=dumper, sort_keys=False) + "---\n" for message in sent)


def _flat(value, name):
    if isinstance(value, dict) and "nsecs" in value:
        return [(name, value["secs"] * 10**9 + value["nsecs"])]
    if isinstance(value, dict):
        return [pair for key, item in value.items() for pair in _flat(item, f"{name}.{key}")]
    if isinstance(value, list):
        return [pair for place, item in enumerate(value) for pair in _flat(item, f"{name}{place}")]
    return [(name, value)]


def ros2_csv(sent):
    """`ros2 topic echo --csv`."""
    return "".join(",".join(str(value) for _, value in _flat(message, "")) + "\n" for message in sent)


def ros1_csv(sent):
    """`rostopic echo -p`, whose first column is the time of arrival."""
    rows = [[("%time", 1_800_000_000 * 10**9 + k), *_flat(as_ros1(each), "field")] for k, each in enumerate(sent)]
    lines = [[name for name, _ in rows[0]], *([str(value) for _, value in row] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)
