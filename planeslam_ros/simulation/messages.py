"""Simulated measurements as the ROS messages that the real drivers send."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_typestore

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.sensors.measurements import DepthImage, ImuSample, Measurement, Scan, Sweep, WheelSample
from planeslam_ros.simulation.scanners import Mid360
from planeslam_ros.simulation.sensor import Sensor

TYPES = get_typestore(Stores.ROS2_HUMBLE)
BASE_FRAME = "base_link"
VELODYNE_POINT = np.dtype(
    [("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("intensity", "<f4"), ("ring", "<u2"), ("time", "<f4")]
)
LIVOX_POINT = np.dtype(
    [
        ("x", "<f4"),
        ("y", "<f4"),
        ("z", "<f4"),
        ("intensity", "<f4"),
        ("tag", "u1"),
        ("line", "u1"),
        ("timestamp", "<f8"),
    ]
)
_POINT_FIELD_TYPES = {"|u1": 2, "<u2": 4, "<f4": 7, "<f8": 8}


def nanoseconds(stamp: float) -> int:
    """A stamp in whole microseconds, which is all that a float holds of it."""
    return 1000 * round(stamp * 1e6)


def mounts_message(sensors: Sequence[Sensor], stamp: float) -> Any:
    """The TFMessage that ties these sensors to the base."""
    return transforms_message({sensor.frame: sensor.base_from_sensor for sensor in sensors}, stamp)


def transforms_message(mounts: Mapping[str, Pose], stamp: float) -> Any:
    """The TFMessage that ties these frames to the base."""
    transforms = []
    for frame, base_from_sensor in mounts.items():
        row = pose.to_row(base_from_sensor)
        transform = _geometry("Transform", _geometry("Vector3", *row[:3]), _geometry("Quaternion", *row[3:]))
        transforms.append(_geometry("TransformStamped", _header(stamp, BASE_FRAME), frame, transform))
    return _make("tf2_msgs/msg/TFMessage", transforms)


def messages(sensor: Sensor, measurement: Measurement) -> list[tuple[str, Any]]:
    """The topics and messages that carry one measurement."""
    header = _header(measurement.stamp, sensor.frame)
    match measurement:
        case DepthImage():
            folder, picture = sensor.topic.rpartition("/")[0], measurement.picture
            sent = [(f"{folder}/camera_info", _camera_info(header, measurement))]
            if picture is not None:
                name = "image_ir_rect" if picture.pixels.ndim == 2 else "image_color_rect"
                sent.append((f"{folder}/{name}", _image(_header(picture.stamp, sensor.frame), picture.pixels)))
            return [*sent, (sensor.topic, _image(header, measurement.depth))]
        case Sweep() if isinstance(sensor, Mid360):
            return [(sensor.topic, _livox_cloud(sensor.frame, measurement))]
        case Sweep():
            return [(sensor.topic, _velodyne_cloud(header, measurement))]
        case Scan():
            return [(sensor.topic, _scan(header, measurement, 1 / sensor.rate))]
        case ImuSample():
            return [(sensor.topic, _imu(header, measurement))]
        case WheelSample():
            return [(sensor.topic, _odometry(header, measurement))]


def _make(name: str, *values: Any, **named: Any) -> Any:
    return TYPES.types[name](*values, **named)


def _geometry(name: str, *values: Any) -> Any:
    return _make(f"geometry_msgs/msg/{name}", *values)


def _header(stamp: float, frame: str) -> Any:
    return _make("std_msgs/msg/Header", _make("builtin_interfaces/msg/Time", *divmod(nanoseconds(stamp), 10**9)), frame)


def _image(header: Any, pixels: np.ndarray) -> Any:
    """Of one channel of 16 bits, or of RGB."""
    encoding, rows = ("16UC1", pixels.astype("<u2")) if pixels.ndim == 2 else ("rgb8", pixels)
    data = rows.reshape(-1).view(np.uint8)
    return _make(
        "sensor_msgs/msg/Image", header, *rows.shape[:2], encoding, is_bigendian=0, step=rows[0].nbytes, data=data
    )


def _camera_info(header: Any, image: DepthImage) -> Any:
    camera = image.camera
    projection = np.array([[camera.fx, 0, camera.cx, 0], [0, camera.fy, camera.cy, 0], [0, 0, 1, 0]])
    return _make(
        "sensor_msgs/msg/CameraInfo",
        header,
        *image.depth.shape,
        distortion_model="plumb_bob",
        d=np.zeros(5),
        k=projection[:, :3].flatten(),
        r=np.eye(3).flatten(),
        p=projection.flatten(),
        binning_x=0,
        binning_y=0,
        roi=_make("sensor_msgs/msg/RegionOfInterest", 0, 0, 0, 0, do_rectify=False),
    )


def _velodyne_cloud(header: Any, sweep: Sweep) -> Any:
    table = np.zeros(len(sweep.points), VELODYNE_POINT)
    table["x"], table["y"], table["z"] = sweep.points.T
    table["intensity"] = np.where(np.isnan(table["x"]), np.nan, 50.0)
    table["ring"], table["time"] = sweep.rings, sweep.times
    return _cloud(header, table, int(table["ring"].max()) + 1)


def _livox_cloud(frame: str, sweep: Sweep) -> Any:
    """As livox_ros_driver2 sends it: one row, stamped at its first point, with no return at the origin."""
    table = np.zeros(len(sweep.points), LIVOX_POINT)
    table["x"], table["y"], table["z"] = np.nan_to_num(sweep.points).T
    times = sweep.stamp + np.asarray(sweep.times, np.float64)
    table["line"], table["timestamp"] = sweep.rings, 1e9 * times
    return _cloud(_header(float(times[0]), frame), table, len(table))


def _cloud(header: Any, table: np.ndarray, width: int) -> Any:
    fields = [
        _make("sensor_msgs/msg/PointField", name, field[1], _POINT_FIELD_TYPES[field[0].str], count=1)
        for name, field in (table.dtype.fields or {}).items()
    ]
    return _make(
        "sensor_msgs/msg/PointCloud2",
        header,
        height=len(table) // width,
        width=width,
        fields=fields,
        is_bigendian=False,
        point_step=table.itemsize,
        row_step=table.itemsize * width,
        data=table.view(np.uint8),
        is_dense=False,
    )


def _scan(header: Any, scan: Scan, period: float) -> Any:
    return _make(
        "sensor_msgs/msg/LaserScan",
        header,
        angle_min=scan.angle_min,
        angle_max=scan.angle_min + (len(scan.ranges) - 1) * scan.angle_increment,
        angle_increment=scan.angle_increment,
        time_increment=scan.time_increment,
        scan_time=period,
        range_min=scan.range_min,
        range_max=scan.range_max,
        ranges=scan.ranges,
        intensities=np.zeros(0, np.float32),
    )


def _imu(header: Any, sample: ImuSample) -> Any:
    unknown, absent = np.zeros(9), np.r_[-1.0, np.zeros(8)]  # covariances, by REP 145
    quaternion: Floats = np.zeros(4) if sample.orientation is None else sample.orientation
    return _make(
        "sensor_msgs/msg/Imu",
        header,
        orientation=_geometry("Quaternion", *quaternion),
        orientation_covariance=absent if sample.orientation is None else unknown,
        angular_velocity=_geometry("Vector3", *sample.gyro),
        angular_velocity_covariance=unknown,
        linear_acceleration=_geometry("Vector3", *sample.accel),
        linear_acceleration_covariance=unknown,
    )


def _odometry(header: Any, sample: WheelSample) -> Any:
    row, unknown, zero = pose.to_row(sample.odom_from_base), np.zeros(36), _geometry("Vector3", 0.0, 0.0, 0.0)
    place = _geometry("Pose", _geometry("Point", *row[:3]), _geometry("Quaternion", *row[3:]))
    twist = _geometry("TwistWithCovariance", _geometry("Twist", zero, zero), unknown)
    return _make("nav_msgs/msg/Odometry", header, BASE_FRAME, _geometry("PoseWithCovariance", place, unknown), twist)
