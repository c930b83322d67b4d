"""A Hokuyo, or with driver:=false any 2D laser, in slam_toolbox's place: scan and the base's odom in, map out."""

from launch import LaunchDescription

from planeslam_ros.nodes.drivers import Device, Driver, on_robot


def generate_launch_description() -> LaunchDescription:
    hokuyo = Driver("urg_node", "urg_node_driver", {"serial_port": "/dev/ttyACM0", "laser_frame_id": "laser"})
    return on_robot("laser", Device([hokuyo], "laser"), wheels="true", publish_tf="false")
