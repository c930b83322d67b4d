"""Bags written by rosbags, which is thereby the referee of our own readers."""

from dataclasses import dataclass

from rosbags import rosbag1, rosbag2
from support import ros_messages as ros

from planeslam_ros.config import load_settings
from planeslam_ros.errors import Notices
from planeslam_ros.recordings import Recording, open_recording

FORMS = (
    *("ros1", "ros1-bz2", "ros1-lz4", "db3", "db3-file", "db3-message"),
    *("mcap", "mcap-file", "mcap-message", "mcap-storage"),
)


def write_bag(path, events, form="mcap", chunk=4096):
    """Write (log time, topic, message) in the order given, and return the bag's path."""
    kind, _, compression = form.upper().partition("-")
    if kind == "ROS1":
        path, store = path.with_name(path.name + ".bag"), ros.ROS1
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = chunk
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        store, plugin = ros.ROS2, rosbag2.StoragePlugin["MCAP" if kind == "MCAP" else "SQLITE3"]
        writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        connections = {}
        for time, topic, message in events:
            name = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, name, typestore=store)
            if kind == "ROS1":
                data = store.serialize_ros1(ros.make(name, message, store), name)
            else:
                data = store.serialize_cdr(message, name)
            writer.write(connections[topic], round(time * 1e6) * 1000, data)
    return path


def camera_walk(frames=10, prefix="", slash="", size=(64, 48)):
    """A depth camera at 10 Hz and an IMU at 50 Hz on a base, beside a topic of an unknown type."""
    base, camera, imu = (
        f"{slash}{prefix.strip('/')}{'/' * bool(prefix)}{name}" for name in ("base_link", "camera", "imu")
    )
    events = [
        (ros.T0, prefix + "/tf_static", ros.transforms((base, camera, 0.1, 0, 1, *ros.OPTICAL), (base, imu, 0, 0.2)))
    ]
    for step in range(5 * frames):
        time = ros.T0 + step / 50
        events.append((time, prefix + "/imu/data", ros.imu(time, (0, 0, step / 100), frame=imu)))
        if step % 5 == 0:
            events.append((time, prefix + "/battery", ros.make("acme_msgs/msg/Battery")))
            events.append((time, prefix + "/depth/camera_info", ros.camera_info(size=size, stamp=time, frame=camera)))
            events.append(
                (time, prefix + "/depth/image", ros.image(ros.depth_scene(*size) + step, "16UC1", time, camera))
            )
    return events


@dataclass
class Read:
    recording: Recording
    measurements: list
    warnings: str

    def of(self, kind):
        return [measurement for measurement in self.measurements if isinstance(measurement, kind)]

    @property
    def notes(self):
        return "\n".join(self.recording.notes)


def read(path, overrides=None):
    """All that a recording of any format gives."""
    notices = Notices()
    with open_recording(path, load_settings(None, overrides), notices) as recording:
        measurements = list(recording.measurements())
    return Read(recording, measurements, "\n".join(notices.lines()))


def fingerprint(measurements):
    """Something to compare that holds every value of every measurement."""
    return [
        [value.tobytes() if hasattr(value, "tobytes") else value for value in vars(measurement).values()]
        for measurement in measurements
    ]
