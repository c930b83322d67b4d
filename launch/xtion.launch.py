"""An Asus Xtion, or another OpenNI 2 camera."""

from launch import LaunchDescription

from planeslam_ros.nodes.drivers import OPTICAL, Device, Driver, on_robot

FRAME = "camera_rgb_optical_frame"  # registered depth bears the colour camera's frame


def generate_launch_description() -> LaunchDescription:
    parameters = {"depth_registration": True, "rgb_frame_id": FRAME}
    camera = Driver("openni2_camera", "openni2_camera_driver", parameters, namespace="camera")
    return on_robot(
        "depth",
        Device([camera], FRAME, (0.0, -0.045, 0.0, *OPTICAL)),
        depth_topic="camera/depth/image_raw",
        camera_info_topic="camera/depth/camera_info",
        colour_topic="camera/rgb/image_raw",
    )
