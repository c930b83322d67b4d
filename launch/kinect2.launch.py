"""A Kinect v2."""

from launch import LaunchDescription

from planeslam_ros.nodes.drivers import OPTICAL, Device, Driver, on_robot


def generate_launch_description() -> LaunchDescription:
    bridge = Driver(
        "kinect2_bridge",
        "kinect2_bridge_node",
        {"publish_tf": True, "fps_limit": 30.0},
        remedy="build libfreenect2 and krepa098/kinect2_ros2",
    )
    return on_robot(
        "depth",
        Device([bridge], "kinect2_link", (0.0, 0.0, 0.0, *OPTICAL)),  # this link has optical axes
        depth_topic="kinect2/sd/image_depth_rect",
        camera_info_topic="kinect2/sd/camera_info",
        colour_topic="kinect2/sd/image_color_rect",
    )
