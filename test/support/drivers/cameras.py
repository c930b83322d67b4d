"""Stand-ins for the depth cameras' drivers. The images are simulated, and smaller than the real ones."""

from dataclasses import replace

import numpy as np
from rclpy.qos import qos_profile_sensor_data, qos_profile_system_default
from sensor_msgs.msg import CameraInfo, Image, Imu
from support import built
from support.drivers.stand_in import OPTICAL, ORIGIN, StandIn, moved

from planeslam_ros.sensors.measurements import Camera
from planeslam_ros.simulation import cameras, motion_sensors

RATE = 10.0  # Hz, a third of the cameras' own
SHRINK = 4


class Kinect2Bridge(StandIn):
    """krepa098/kinect2_ros2, 3bc7974."""

    NAME = "kinect2_bridge_node"
    DEFAULTS = (
        *{"base_name": "kinect2", "base_name_tf": "", "publish_tf": False, "sensor": "", "fps_limit": -1.0}.items(),
        *{"min_depth": 0.1, "max_depth": 12.0, "queue_size": 2, "worker_threads": 4}.items(),
    )
    BASELINE = 0.052  # m from the colour camera to the infrared one, as a calibration gives it
    DISTORTION = (0.09, -0.27, 0.0, 0.0, 0.1)  # of the raw image; one camera_info serves the rectified one too

    def open(self, line):
        topics, frames, depth = (self.parameters[name] for name in ("base_name", "base_name_tf", "queue_size"))
        self._frame = f"{frames}_ir_optical_frame"
        self._depth = self.advertise(Image, f"{topics}/sd/image_depth_rect", depth)
        self._info = self.advertise(CameraInfo, f"{topics}/sd/camera_info", depth)
        self._colour = self.advertise(Image, f"{topics}/sd/image_color_rect", depth, needed=False)
        if self.parameters["publish_tf"]:
            self.tie(f"{frames}_link", f"{frames}_rgb_optical_frame", ORIGIN)
            self.tie(f"{frames}_rgb_optical_frame", self._frame, (-self.BASELINE, *ORIGIN[1:]))
            self.node.create_timer(0.01, self._resend_links)
            self.bench.executor.add_node(self.node)

    def sensors(self, body):
        mount = moved(body, (0.0, self.BASELINE, 0.0, 0.0, 0.0, 0.0))
        return [(cameras.Kinect(mount=mount, rate=RATE, shrink=SHRINK), self._send)]

    def _resend_links(self):
        """The bridge sends each of its two links in turn, and each time the broadcaster sends both."""
        self.send_links()
        self.send_links()

    def _send(self, image):
        raw_lens = replace(image, camera=replace(image.camera, distortion=self.DISTORTION))
        self._depth.publish(built.picture(image.stamp, self._frame, image.depth, "16UC1"))
        self._info.publish(built.camera_info(raw_lens, self._frame))
        if self._colour.get_subscription_count():
            grey = np.full((*image.depth.shape, 3), 128, np.uint8)
            self._colour.publish(built.picture(image.stamp, self._frame, grey, "bgr8"))


class OpenNi2(StandIn):
    """ros-drivers/openni2_camera: branch iron, 774bf64, for Humble; release 2.2.1 for Jazzy. It sends no TF."""

    NAME = "openni2_camera"
    DEFAULTS = (
        *{"rgb_frame_id": "openni_rgb_optical_frame", "depth_frame_id": "openni_depth_optical_frame"}.items(),
        *{"depth_registration": True, "depth_mode": "VGA_30Hz", "depth_time_offset": -0.033}.items(),
    )
    LATENCY = 0.033  # s from the exposure to the device's stamp, which depth_time_offset takes off again

    def open(self, line):
        raw = "depth/image_raw" if self.bench.distribution == "humble" else "depth_raw/image"
        self._raw, self._metres = (self.advertise(Image, topic, 1, needed=False) for topic in (raw, "depth/image"))
        self._infos = [
            self.advertise(CameraInfo, f"{topic.partition('/')[0]}/camera_info", 1, needed=False)
            for topic in (raw, "depth/image")
        ]
        self.advertise(Image, "rgb/image_raw", 1, needed=False)
        self.inputs += [[self._raw, self._metres], self._infos]

    def sensors(self, body):
        registered = self.parameters["depth_registration"]
        self._frame = self.parameters["rgb_frame_id" if registered else "depth_frame_id"]
        mount = moved(body, (0.0, -0.045 if registered else -0.02, 0.0, 0.0, 0.0, 0.0))
        lens = {"lens": Camera(525.0, 525.0, 319.5, 239.5)} if registered else {}
        return [(cameras.Xtion(mount=mount, rate=RATE, shrink=SHRINK, **lens), self._send)]

    def _send(self, image):
        image = replace(image, stamp=image.stamp + self.LATENCY + self.parameters["depth_time_offset"])
        metres = np.where(np.isin(image.depth, (0, 2047)), np.nan, image.depth / 1000).astype(np.float32)
        forms = (self._raw, image.depth, "16UC1"), (self._metres, metres, "32FC1")
        for (publisher, pixels, encoding), info in zip(forms, self._infos, strict=True):
            if publisher.get_subscription_count() or info.get_subscription_count():
                publisher.publish(built.picture(image.stamp, self._frame, pixels, encoding))
                info.publish(built.camera_info(image, self._frame))


class RealSense(StandIn):
    """A D435i behind realsense-ros, 1cbd81be, with the defaults of its rs_launch.py."""

    NAME, NAMESPACE = "camera", "camera"
    DEFAULTS = tuple({"enable_gyro": False, "enable_accel": False, "unite_imu_method": 0, "publish_tf": True}.items())
    IMU_PLACE = (-0.012, -0.006, 0.005, 0.0, 0.0, 0.0)

    def open(self, line):
        self._depth = self.advertise(Image, "~/depth/image_rect_raw", qos_profile_system_default)
        self._info = self.advertise(CameraInfo, "~/depth/camera_info", 10)
        united = all(self.parameters[name] for name in ("enable_gyro", "enable_accel", "unite_imu_method"))
        self._imu = self.advertise(Imu, "~/imu", qos_profile_sensor_data) if united else None
        if self.parameters["publish_tf"]:
            self.tie("camera_link", "camera_depth_frame", ORIGIN)
            self.tie("camera_depth_frame", "camera_depth_optical_frame", OPTICAL)
        if self.parameters["publish_tf"] and united:
            self.tie("camera_link", "camera_gyro_frame", self.IMU_PLACE)
            self.tie("camera_gyro_frame", "camera_imu_frame", ORIGIN)
            self.tie("camera_imu_frame", "camera_imu_optical_frame", OPTICAL)

    def sensors(self, body):
        stereo = {"lens": Camera(425.0, 425.0, 423.5, 239.5), "size": (848, 480), "baseline": 0.05, "min_range": 0.2}
        camera = cameras.Xtion(mount=body, rate=RATE, shrink=SHRINK, **stereo)
        imu = motion_sensors.Imu(mount=moved(moved(body, self.IMU_PLACE), OPTICAL), rate=200.0, orientation=False)
        return [(camera, self._send), *([(imu, self._send_imu)] if self._imu else [])]

    def _send(self, image):
        self._depth.publish(built.picture(image.stamp, "camera_depth_optical_frame", image.depth, "16UC1"))
        self._info.publish(built.camera_info(image, "camera_depth_optical_frame"))

    def _send_imu(self, sample):
        self._imu.publish(built.imu(sample, "camera_imu_optical_frame"))
