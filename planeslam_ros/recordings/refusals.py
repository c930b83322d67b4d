"""Inputs that are known but not read. Each is refused by its name, with the way to one that is."""

import re

_OUSTER = "raw Ouster packets", "replay them through ouster_ros, and record its points and imu topics"
_HESAI = "raw Hesai packets", "replay them through Hesai's driver, and record its PointCloud2"
_ROBOSENSE = "raw RoboSense packets", "replay them through rslidar_sdk, and record its PointCloud2"
_LIVOX = "raw Livox data", "replay it through Livox's driver, and record its PointCloud2"
_RAW_DEPTH = "record the raw or the compressedDepth topic"
_SURVEY = "LAS or E57 clouds, which have no frames to track", "give the sensor's own recording"

_TYPES = (
    (r"ouster\w*/msg/PacketMsg", "lidar", _OUSTER),
    (r"(hesai|pandar)\w*/msg/(Udp(Frame|Packet)|Pandar\w*(Scan|Packet))", "lidar", _HESAI),
    (r"(rslidar|robosense)\w*/msg/(rslidar|robosense)(Scan|Packet)", "lidar", _ROBOSENSE),
    (r"nebula_msgs/msg/NebulaPackets", "lidar", ("raw lidar packets", "decode them by Nebula, and record that")),
    (r"livox_interfaces2?/msg/CustomMsg", "lidar", ("livox_interfaces/CustomMsg", "record with xfer_format 0")),
    (r"sensor_msgs/msg/PointCloud", "lidar", ("the old sensor_msgs/PointCloud", "convert it to PointCloud2")),
    (r"\w+/msg/CompressedPointCloud2", "lidar", ("compressed clouds", "republish them raw by point_cloud_transport")),
    (r"foxglove(\.|_msgs/msg/)PointCloud", "lidar", ("Foxglove's own clouds", "convert them to PointCloud2")),
    (r"foxglove(\.|_msgs/msg/)LaserScan", "laser", ("Foxglove's own scans", "convert them to sensor_msgs/LaserScan")),
    (r"stereo_msgs/msg/DisparityImage", "depth", ("disparity images", "record stereo_image_proc's points2 topic")),
    (r"rtabmap\w*/msg/RGBDImage", "depth", ("RTAB-Map's RGBDImage", "split it by rgbd_split, and record the depth")),
    (r"realsense2_camera_msgs/msg/RGBD", "depth", ("RealSense's RGBD", "record the depth image and its camera_info")),
)
_VIDEO_TYPES = r".*/(FFMPEGPacket|CompressedVideo)|foxglove\.CompressedVideo|theora_image_transport/msg/Packet"

_UDP = rb"\x45.{8}\x11.{10}"
"""An IPv4 header. The two ports, the length and the checksum of UDP follow, in two bytes each."""
_PACKETS = (
    (_UDP + rb".{8}\xee\xff", _HESAI),
    (_UDP + rb".{8}\x55\xaa(\x05[\x0a\x5a]|\x5a\xa5)", _ROBOSENSE),
    (_UDP + rb"..\x1d\x4e", _OUSTER),  # to port 7502
    (_UDP + rb"\xdb\xec", _LIVOX),  # from port 56300
)
_FILES = (
    (rb"livox_tech", _LIVOX),
    (rb"NI10", ("OpenNI recordings", "play it through openni2_camera, and record its depth topic")),
    (rb"\x1a\x45\xdf\xa3", ("Matroska video", "play an Azure Kinect's through its ROS driver, and record the depth")),
    (rb"....ftyp", ("video, which has no depth", "give the recording's depth images")),
    (rb"LASF|ASTM-E57", _SURVEY),
    (rb"PK\x03\x04|7z\xbc\xaf|Rar!|.{257}ustar", ("archives", "unpack it, and give the recording inside")),
)
_SUFFIXES = {
    ".osf": ("Ouster's OSF files", "record the points and imu topics of ouster_ros"),
    ".svo": ("ZED's SVO files", "play it through the ZED wrapper, and record its depth topic"),
}
HEAD_BYTES = 262
"""Of a file or a network packet, which are enough to tell these."""


def topic_refusal(name: str, kind: str) -> tuple[str, str] | None:
    """The sensor of a topic of such a type, and why it is not read."""
    if re.fullmatch(_VIDEO_TYPES, kind) and "depth" in name.lower():
        return "depth", _words("video-coded depth", _RAW_DEPTH)
    if name.endswith("imu_packets"):  # they come in the type of the lidar's, which speak for both
        return None
    matches = ((sensor, what) for pattern, sensor, what in _TYPES if re.fullmatch(pattern, kind, re.IGNORECASE))
    return next(((sensor, _words(*what)) for sensor, what in matches), None)


def packet_refusal(frame: bytes) -> str:
    """Why a capture with this network packet is not read; empty if the packet is not known."""
    return next((_words(*what) for pattern, what in _PACKETS if re.search(pattern, frame[:HEAD_BYTES], re.DOTALL)), "")


def file_refusal(head: bytes, suffix: str) -> str:
    """Why a file that begins so is not read; empty if it is not known."""
    matches = (what for pattern, what in _FILES if re.match(pattern, head, re.DOTALL))
    what = next(matches, _SUFFIXES.get(suffix.lower()))
    return _words(*what) if what else ""


def _words(what: str, remedy: str) -> str:
    return f"planeslam does not read {what}; {remedy}"
