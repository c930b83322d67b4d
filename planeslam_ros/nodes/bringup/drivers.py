"""The sensors that have a launch file, and what their drivers must be told. docs/drivers.md has the reasons."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

OPTICAL = (-math.pi / 2, 0.0, -math.pi / 2)
"""Roll, pitch and yaw of an optical frame on a body that has x forward and z up."""


@dataclass(frozen=True)
class Port:
    """The serial port of a driver.

    Attributes:
        parameter: the one that names it.
        candidates: patterns under /dev, of which the first that finds a free device replaces the parameter's value.
        unless: a parameter with which the driver uses the network instead.
    """

    parameter: str
    candidates: tuple[str, ...] = ()
    unless: str = ""


@dataclass(frozen=True)
class Driver:
    """One node of a driver.

    Attributes:
        own_name: the name that the executable gives its node.
        vendor_name: the one that its own launch file gives it instead, and that its parameter files are keyed by.
        remedy: how to install one that apt does not have.
        defaults: a plain YAML file in its package's share folder that its own launch file would load.
        files: the parameters that name a file in that folder.
    """

    package: str
    executable: str
    own_name: str
    parameters: Mapping[str, object]
    vendor_name: str = ""
    namespace: str = ""
    remedy: str = ""
    defaults: str = ""
    files: Mapping[str, str] = field(default_factory=dict)
    port: Port | None = None


@dataclass(frozen=True)
class Device:
    """A sensor.

    Attributes:
        frame: the root of its driver's frames, with the first driver's parameters in braces.
        offset: x, y, z, roll, pitch and yaw of that frame on the sensor's body.
    """

    drivers: Sequence[Driver]
    frame: str
    offset: tuple[float, ...] = ()


@dataclass(frozen=True)
class Rig:
    """The launch file of one range sensor. `defaults` replace those of any argument, such as its topics."""

    sensor: str
    device: Device
    defaults: Mapping[str, str]


_KINECT2 = Driver(
    "kinect2_bridge",
    "kinect2_bridge_node",
    "kinect2_bridge_node",
    # The node's own base_name_tf is empty, which would name its frames _link and _ir_optical_frame.
    {"base_name_tf": "kinect2", "publish_tf": True, "fps_limit": 30.0},
    remedy="build libfreenect2 and krepa098/kinect2_ros2",
)
_OPENNI2 = Driver(
    "openni2_camera",
    "openni2_camera_driver",
    "openni2_camera",
    # Registered depth bears the colour camera's frame.
    {"depth_registration": True, "rgb_frame_id": "camera_rgb_optical_frame"},
    namespace="camera",
)
_VELODYNE_PACKETS = Driver(
    "velodyne_driver",
    "velodyne_driver_node",
    "velodyne_driver_node",
    {"model": "VLP16", "rpm": 600.0, "frame_id": "velodyne"},
)
_VELODYNE_POINTS = Driver(
    "velodyne_pointcloud",
    "velodyne_transform_node",
    "velodyne_transform_node",
    {
        "model": "VLP16",  # without it every point's time is zero
        "min_range": 0.4,  # m; the driver's own 0.9 hides the walls of a corridor
    },
    files={"calibration": "params/VLP16db.yaml"},
)
_URG = Driver(
    "urg_node",
    "urg_node_driver",
    "urg_node",
    {"serial_port": "/dev/ttyACM0", "laser_frame_id": "laser"},
    port=Port("serial_port", ("serial/by-id/usb-Hokuyo*",), unless="ip_address"),
)
_UM7 = Driver(
    "umx_driver",
    "um7_driver",
    "um7_driver",
    {
        "port": "/dev/ttyUSB0",
        "frame_id": "imu_link",
        "update_rate": 60,  # Hz; its own 20 is too slow to bridge a turn, and it warns above 60
    },
    remedy="build ros-drivers/um7, branch ros2, beside the package serial of RoverRobotics-forks/serial-ros2",
    port=Port("port"),
)
_MICROSTRAIN = Driver(
    "microstrain_inertial_driver",
    "microstrain_inertial_driver_node",
    "microstrain_inertial_driver_node",
    {
        "port": "/dev/microstrain_main",  # by its package's udev rule; its own /dev/ttyACM0 is the Hokuyo's too
        "frame_id": "imu_link",
        "use_enu_frame": True,
        "tf_mode": 0,
        "publish_mount_to_frame_id_transform": False,
    },
    vendor_name="microstrain_inertial_driver",
    defaults="microstrain_inertial_driver_common/config/params.yml",
    port=Port("port", ("microstrain_main", "ttyACM0")),
)

IMUS = {"um7": Device([_UM7], "{frame_id}"), "microstrain": Device([_MICROSTRAIN], "{frame_id}")}
RIGS = {
    "kinect2": Rig(
        "depth",
        Device([_KINECT2], "{base_name_tf}_link", (0.0, 0.0, 0.0, *OPTICAL)),  # this link has optical axes
        {
            "depth_topic": "kinect2/sd/image_depth_rect",
            "camera_info_topic": "kinect2/sd/camera_info",
            "colour_topic": "kinect2/sd/image_color_rect",
        },
    ),
    "xtion": Rig(
        "depth",
        Device([_OPENNI2], "{rgb_frame_id}", (0.0, -0.045, 0.0, *OPTICAL)),
        {
            "depth_topic": "camera/depth/image",  # the raw image's topic differs between Humble and Jazzy
            "camera_info_topic": "camera/depth/camera_info",
            "colour_topic": "camera/rgb/image_raw",
        },
    ),
    "vlp16": Rig(
        "lidar", Device([_VELODYNE_PACKETS, _VELODYNE_POINTS], "{frame_id}"), {"cloud_topic": "velodyne_points"}
    ),
    "laser": Rig("laser", Device([_URG], "{laser_frame_id}"), {"wheels": "true"}),
}
