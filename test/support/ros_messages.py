"""Small ROS messages in the layouts that real drivers use, as rosbags' classes."""

import io
import struct

import numpy as np
from PIL import Image
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

T0 = 1_700_000_000.0
PINHOLE = (60.0, 61.0, 31.5, 23.5)
OPTICAL = (-np.pi / 2, 0.0, -np.pi / 2)
FIELD_TYPES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}
XYZ = [("x", "<f4"), ("y", "<f4"), ("z", "<f4")]
DEFINITIONS = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "acme_msgs/msg/Battery": "float32 volts",
    "ouster_sensor_msgs/msg/PacketMsg": "uint8[] buf",
    "rslidar_msg/msg/RslidarPacket": "uint8[] data",
    "hesai_ros_driver/msg/UdpFrame": "uint8[] data",
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": "uint8[] data",
    "livox_ros_driver2/msg/CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\n"
    "uint8 reflectivity\nuint8 tag\nuint8 line",
    "livox_ros_driver2/msg/CustomMsg": "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\n"
    "uint8[3] rsvd\nCustomPoint[] points",
}
ROS1, ROS2 = get_typestore(Stores.ROS1_NOETIC), get_typestore(Stores.ROS2_HUMBLE)
for _store in (ROS1, ROS2):
    for _name, _definition in DEFINITIONS.items():
        if _name not in _store.types:
            _store.register(get_types_from_msg(_definition, _name))


def make(kind, fields=None, store=ROS2):
    """A message from a dict, or from the other ROS's message; what is not given is zero."""
    given = fields if isinstance(fields, dict) else vars(fields) if fields is not None else {}
    values = {name: _field(form, given.get(name.lower()), store) for name, form in store.fielddefs[kind][1]}
    return store.types[kind](**values)


def _field(form, value, store):
    node, detail = form
    if node == Nodetype.NAME:
        return make(detail, value, store)
    if node == Nodetype.BASE:
        return value if value is not None else "" if detail[0] == "string" else 0
    element, length = detail
    if element[0] == Nodetype.NAME:
        return [make(element[1], item, store) for item in value or []]
    return (
        np.zeros(length if node == Nodetype.ARRAY else 0, element[1][0])
        if value is None
        else np.asarray(value, element[1][0])
    )


def header(stamp, frame):
    seconds, microseconds = divmod(round(stamp * 1e6), 10**6)
    return {"stamp": {"sec": seconds, "nanosec": microseconds * 1000}, "frame_id": frame}


def _named(values):
    return dict(zip("xyzw", map(float, values), strict=False))


def depth_scene(width=64, height=48):
    """Millimetres of a slanted wall with some holes."""
    rows, columns = np.mgrid[:height, :width]
    depth = (1500 + 640 // width * columns + 3 * rows).astype(np.uint16)
    depth[5:9, 10:20] = 0
    return depth


def image(pixels, encoding="16UC1", stamp=T0, frame="camera", padding=0):
    rows = np.ascontiguousarray(pixels).view(np.uint8).reshape(len(pixels), -1)
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=0xAB)
    fields = {"height": pixels.shape[0], "width": pixels.shape[1], "encoding": encoding, "step": rows.shape[1]}
    fields |= {"header": header(stamp, frame), "is_bigendian": int(pixels.dtype.byteorder == ">"), "data": rows.ravel()}
    return make("sensor_msgs/msg/Image", fields)


def image_file(pixels, form="PNG", **options):
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, form, **options)
    return stream.getvalue()


def rvl(pixels):
    nibbles, previous, flat, place = [], 0, pixels.ravel().tolist(), 0

    def put(number):
        while number > 7:
            nibbles.append(8 | number & 7)
            number >>= 3
        nibbles.append(number)

    while place < len(flat):
        first = next((k for k in range(place, len(flat)) if flat[k]), len(flat))
        end = next((k for k in range(first, len(flat)) if not flat[k]), len(flat))
        put(first - place)
        put(end - first)
        for value in flat[first:end]:
            put(2 * (value - previous) if value >= previous else 2 * (previous - value) - 1)
            previous = value
        place = end
    digits = "".join(f"{nibble:x}" for nibble in nibbles) + "0" * (-len(nibbles) % 8)
    words = np.frombuffer(bytes.fromhex(digits), ">u4").astype("<u4")
    return struct.pack("<II", pixels.shape[1], pixels.shape[0]) + words.tobytes()


def compressed(form, data, stamp=T0, frame="camera"):
    fields = {"header": header(stamp, frame), "format": form, "data": np.frombuffer(data, np.uint8)}
    return make("sensor_msgs/msg/CompressedImage", fields)


def camera_info(pinhole=PINHOLE, size=(64, 48), stamp=T0, frame="camera", **more):
    fx, fy, cx, cy = pinhole
    fields = {"header": header(stamp, frame), "width": size[0], "height": size[1], "distortion_model": "plumb_bob"}
    fields |= {"k": [fx, 0, cx, 0, fy, cy, 0, 0, 1], "p": [fx, 0, cx, 0, 0, fy, cy, 0, 0, 0, 1, 0], "d": [0.0] * 5}
    return make("sensor_msgs/msg/CameraInfo", fields | more)


def turn(firings=60):
    """Points, rings and times of one turn of sixteen beams in a round room."""
    firing, ring = (grid.ravel() for grid in np.mgrid[:firings, :16])
    azimuth, elevation = -2 * np.pi * firing / firings, np.radians(2.0 * ring - 15)
    points = 4 * np.column_stack((np.cos(azimuth), np.sin(azimuth), np.tan(elevation)))
    return points.astype(np.float32), ring, 0.1 * firing / firings


def table(points, layout=XYZ, **columns):
    result = np.zeros(points.shape[:-1], layout)
    for name, values in (dict(zip("xyz", np.moveaxis(points, -1, 0), strict=True)) | columns).items():
        result[name] = values
    return result


def velodyne_table():
    points, rings, times = turn()
    return table(points, [*XYZ, ("intensity", "<f4"), ("ring", "<u2"), ("time", "<f4")], ring=rings, time=times)


def camera_table():
    depth, (fx, fy, cx, cy) = depth_scene() / 1000, PINHOLE
    depth[depth == 0] = np.nan
    rows, columns = np.mgrid[:48, :64]
    return table(np.dstack(((columns - cx) / fx * depth, (rows - cy) / fy * depth, depth)))


def cloud(points, stamp=T0, frame="velodyne", padding=0):
    points = np.atleast_2d(points)
    rows = np.pad(points.view(np.uint8), ((0, 0), (0, padding)), constant_values=0xAB)
    listed = [
        {"name": name, "offset": offset, "datatype": FIELD_TYPES[kind.str[1:]], "count": 1}
        for name, (kind, offset) in points.dtype.fields.items()
    ]
    fields = {"header": header(stamp, frame), "height": points.shape[0], "width": points.shape[1], "fields": listed}
    fields |= {"point_step": points.itemsize, "row_step": rows.shape[1], "data": rows.ravel(), "is_dense": True}
    return make("sensor_msgs/msg/PointCloud2", fields | {"is_bigendian": points.dtype[0].byteorder == ">"})


def scan(ranges=(2.0,) * 90, stamp=T0, frame="laser", view=4.0, **more):
    fields = {"header": header(stamp, frame), "angle_min": -view / 2, "angle_max": view / 2, "ranges": ranges}
    fields |= {"angle_increment": view / len(ranges), "range_min": 0.1, "range_max": 10.0}
    return make("sensor_msgs/msg/LaserScan", fields | more)


def imu(stamp=T0, gyro=(0, 0, 0), accel=(0, 0, 9.81), frame="imu_link", orientation=(0, 0, 0, 0), **more):
    fields = {"header": header(stamp, frame), "angular_velocity": _named(gyro), "linear_acceleration": _named(accel)}
    return make("sensor_msgs/msg/Imu", fields | {"orientation": _named(orientation)} | more)


def odometry(stamp=T0, x=0.0, yaw=0.0, child="base_link", frame="odom"):
    place = {"position": {"x": x}, "orientation": _named(Rotation.from_euler("z", yaw).as_quat())}
    return make(
        "nav_msgs/msg/Odometry", {"header": header(stamp, frame), "child_frame_id": child, "pose": {"pose": place}}
    )


def transforms(*links, stamp=T0):
    """Each link is a parent, a child, and as many of x y z roll pitch yaw as are not zero."""
    made = []
    for parent, child, *values in links:
        values = [*values, *[0.0] * (6 - len(values))]
        transform = {
            "translation": _named(values[:3]),
            "rotation": _named(Rotation.from_euler("xyz", values[3:]).as_quat()),
        }
        made.append({"header": header(stamp, parent), "child_frame_id": child, "transform": transform})
    return make("tf2_msgs/msg/TFMessage", {"transforms": made})
