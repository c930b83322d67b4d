"""Settings that choose what is read from a recording."""

from dataclasses import dataclass

from planeslam_ros.settings.declaration import setting


@dataclass(frozen=True)
class InputSettings:
    """Which part of a recording is used. An empty topic is found by its type."""

    start: float = setting(0.0, "Skip this much of the recording.", "s", (0.0, 1e9))
    duration: float = setting(0.0, "Stop after this long; 0 reads to the end.", "s", (0.0, 1e9))
    rate: float = setting(0.0, "Frame rate of a folder without stamps; 0 takes the sensor's usual.", "Hz", (0.0, 1e3))
    depth_topic: str = setting("", "The depth images; with commas between, of several cameras.", listed=True)
    cloud_topic: str = setting("", "The lidar's clouds or packets; or several lidars'.", listed=True)
    scan_topic: str = setting("", "The 2D laser's scans; or several lasers'.", listed=True)
    imu_topic: str = setting("", "The IMU.")
    odom_topic: str = setting("", "The wheel odometry.")
    texture_topic: str = setting("", "The infrared, grey or colour images of each depth camera in turn.", listed=True)
    colour_topic: str = setting(
        "", "Colour images for the map, registered to each depth in turn; empty takes none.", listed=True
    )
