"""As rclpy's objects, the messages that the nodes write as bytes."""

import numpy as np
from geometry_msgs.msg import PoseWithCovariance
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import CameraInfo, Image, Imu

from planeslam_ros.nodes.base import messages, raw
from planeslam_ros.nodes.transport import sensor_messages


def picture(stamp, frame, pixels, encoding):
    return deserialize_message(raw.write_image(stamp, frame, pixels, encoding), Image)


def depth(image, frame):
    return picture(image.stamp, frame, *sensor_messages.encoded_depth(image))


def texture(taken, frame):
    return picture(taken.stamp, frame, *sensor_messages.encoded_texture(taken))


def camera_info(image, frame):
    return deserialize_message(sensor_messages.write_camera_info(image, frame), CameraInfo)


def imu(sample, frame):
    return deserialize_message(raw.write_imu(sample, frame), Imu)


def pose_with_covariance(place, covariance):
    return PoseWithCovariance(pose=messages.pose_message(place), covariance=covariance.astype(np.float64).ravel())
