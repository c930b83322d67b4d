"""imu_fusion sends a batch when odometry awaits one, and streams when nobody asks."""

import numpy as np
from rclpy.serialization import serialize_message
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float64
from support import built
from support.robot import Robot

from planeslam_ros.nodes.transport.motion import AWAITED, BATCHES, read_motion
from planeslam_ros.sensors.measurements import ImuSample

RATE = 200.0


def test_every_sample_is_sent_once_and_in_order_whether_it_is_awaited_or_not(tmp_path):
    stamps = 100.0 + np.arange(600) / RATE
    with Robot(tmp_path, ("laser", "imu")) as robot:
        batches = robot.listen(PointCloud2, BATCHES)
        robot.start("imu_fusion")

        def sent():
            return [stamp for batch in batches for stamp in read_motion(serialize_message(batch)).imu[:, 0]]

        for k, frame in enumerate(stamps.reshape(-1, 20).tolist()):
            if 5 < k < 25:
                robot.publish(AWAITED, Float64(data=[frame[-1], np.nan, 1e300][max(k - 22, 0)]), 1)
            for stamp in frame:
                sample = ImuSample(stamp, np.zeros(3), np.array([0.0, 0.0, 9.81]))
                robot.publish("imu/data", built.imu(sample, "base_link"))
            robot.wait(lambda: len(sent()) >= 20 * (k + 1))  # noqa: B023
        np.testing.assert_allclose(sent(), stamps, atol=1e-6, rtol=0)
        assert "Traceback" not in robot.logs()
