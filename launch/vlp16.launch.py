"""A Velodyne VLP-16."""

from launch import LaunchDescription
from launch.substitutions import PathJoinSubstitution
from launch_ros.substitutions import FindPackageShare

from planeslam_ros.nodes.drivers import Device, Driver, on_robot


def generate_launch_description() -> LaunchDescription:
    packets = {"model": "VLP16", "rpm": 600.0, "frame_id": "velodyne"}
    points = {
        "model": "VLP16",  # without it every point's time is zero
        "calibration": PathJoinSubstitution([FindPackageShare("velodyne_pointcloud"), "params", "VLP16db.yaml"]),
        "min_range": 0.4,  # the driver's own 0.9 m hides the walls of a corridor
    }
    drivers = [
        Driver("velodyne_driver", "velodyne_driver_node", packets),
        Driver("velodyne_pointcloud", "velodyne_transform_node", points),
    ]
    return on_robot("lidar", Device(drivers, "velodyne"), cloud_topic="velodyne_points")
