"""A robot with the drivers' stand-ins on it, driven round a corner of a simulated office."""

import re
import shlex
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from support.drivers import cameras, imus, lasers, lidars
from support.drivers.stand_in import ORIGIN, StaticTransformPublisher
from support.robot import Robot

from planeslam_ros.geometry import pose
from planeslam_ros.sensors.measurements import DepthImage, Scan, Sweep
from planeslam_ros.sensors.messages import pose_of, stamp_of
from planeslam_ros.sensors.mounts import mount_from_setting
from planeslam_ros.simulation import places
from planeslam_ros.simulation.route import Rest, Route
from planeslam_ros.simulation.sensor import EPOCH
from planeslam_ros.simulation.simulation import Simulation

CORNER = Route(((1.6, -3.8), Rest(0.5), (1.9, -3.0), (0.8, -2.6)), speed=0.7)
"""Among furniture, so that a depth camera is never blind."""
SECONDS = 3.8
AHEAD = 3  # frames that may be on their way through the nodes
BY_EXECUTABLE = {
    "kinect2_bridge_node": cameras.Kinect2Bridge,
    "openni2_camera_driver": cameras.OpenNi2,
    "velodyne_driver_node": lidars.VelodyneDriver,
    "velodyne_transform_node": lidars.VelodyneTransform,
    "urg_node_driver": lasers.UrgNode,
    "um7_driver": imus.Um7,
    "microstrain_inertial_driver_node": imus.MicroStrain,
    "static_transform_publisher": StaticTransformPublisher,
}
BY_LAUNCH_FILE = {
    "realsense2_camera rs_launch.py": cameras.RealSense,
    "livox_ros_driver2 rviz_MID360_launch.py": lidars.Livox,
    "ouster_ros sensor.launch.xml": lidars.Ouster,
    "sllidar_ros2 sllidar_a1_launch.py": lasers.Sllidar,
    "nav2_minimal_tb3_sim spawn_tb3.launch.py": lasers.Gazebo,
}
HIGH, LOW, IMU_PLACE = "0.3 0.1 1.1 0 0.15 0.1", "0.3 0.1 0.35 0 0 0.4", "-0.1 0.05 0.6 0 0 1.2"


@dataclass(frozen=True)
class Case:
    """One of our launch files with its arguments, and the stand-ins that it does not start, with theirs.

    Attributes:
        base: where the frame that is tracked lies on the simulated robot.
        aid: what must fill in for the range sensor.
        notice: words of the one warning that is due.
        may_say: words of the warnings that are true, but take a longer drive to be sure of.
    """

    file: str
    arguments: dict
    others: tuple = ()
    distribution: str = "jazzy"
    base: tuple = ORIGIN
    aid: str = "constant velocity"
    notice: str = ""
    may_say: tuple = ()


def documented(heading, **expected):
    """The case of the two commands under a heading of docs/drivers.md: the driver's, and ours."""
    page = (Path(__file__).parents[2] / "docs/drivers.md").read_text()
    block = re.search(rf"^### {heading}\n.*?```bash\n(.*?)```", page, re.DOTALL | re.MULTILINE)[1]
    theirs, ours = (shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines())
    assert theirs[:2] == ["ros2", "launch"] and ours[:4] == ["ros2", "launch", "planeslam_ros", "slam.launch.py"]
    line = ["--ros-args", *(word for argument in theirs[4:] for word in ("-p", argument))]
    driver = BY_LAUNCH_FILE[" ".join(theirs[2:4])], line
    return Case("slam", dict(argument.split(":=") for argument in ours[4:]), (driver,), **expected)


GIVES_WAY = "another node sends odom"
CASES = {
    "kinect2-um7": Case("kinect2", {"mount": HIGH, "imu": "um7", "imu_mount": IMU_PLACE, "colour": "true"}, aid="imu"),
    "xtion-jazzy": Case("xtion", {"mount": HIGH}),
    "xtion-humble": Case("xtion", {"mount": HIGH, "namespace": "robot2", "namespace_tf": "true"}, (), "humble"),
    "vlp16-microstrain": Case("vlp16", {"mount": HIGH, "imu": "microstrain", "imu_mount": IMU_PLACE}, aid="imu"),
    "hokuyo-on-a-base": Case("laser", {"mount": LOW}, ((lasers.Base, []),), aid="wheels", notice=GIVES_WAY),
    "realsense": documented("RealSense D435i", base=(0.1, 0.0, 1.1, 0.0, 0.15, 0.0), aid="imu"),
    "livox": documented("Livox Mid-360", base=(0.1, 0.0, 0.8, 0.0, 0.0, 0.0), aid="imu", notice="is in g"),
    "ouster": documented("Ouster", base=(0.1, 0.0, 1.1, 0.0, 0.0, 0.0), aid="imu"),
    "rplidar": documented(
        "RPLidar", base=(0.1, 0.0, 0.35, 0.0, 0.0, 0.0), may_say=("backwards-from-stamp", "failed beams")
    ),
    "gazebo": documented("Gazebo", aid="imu+wheels", notice=GIVES_WAY),
}


class Bench(Robot):
    """`plug` the stand-ins in, start the nodes, and `drive`.

    Attributes:
        aids: all that odometry has named. On a busy computer, single frames go without one that is late.
        epoch: the drivers' stamp of the trip's start.
    """

    def __init__(self, folder, case):
        namespace = case.arguments.get("namespace", "")
        self.aids = set()
        super().__init__(folder, namespace=f"/{namespace}" if namespace else "")
        self.case, self.distribution, self.epoch, self.stand_ins = case, case.distribution, EPOCH, []
        for kind, line in case.others:
            self.stand_ins.append(kind(self, line))

    def plug(self, executable, line):
        self.stand_ins.append(BY_EXECUTABLE[executable](self, line))

    def drive(self):
        """Send the trip as fast as the nodes follow. Returns the count of frames, and the poses' errors."""
        self._connect()
        senders = {id(sensor): (sensor, send) for each in self.stand_ins for sensor, send in self._sensors(each)}
        trip = Simulation(places.office()[0], CORNER, tuple(sensor for sensor, _ in senders.values()), seconds=SECONDS)
        stamps = []
        for _, sensor, measurement in trip.events():
            senders[id(sensor)][1](measurement)
            if isinstance(measurement, DepthImage | Sweep | Scan):
                stamps.append(measurement.stamp - EPOCH + self.epoch)
                self._keep_pace(stamps, 1 / sensor.rate)
        self._briefly(lambda: self.poses and stamp_of(self.poses[-1]) >= stamps[-3])
        assert self.poses, self.logs()
        return len(stamps), self._errors(trip)

    def warnings(self):
        """All that the nodes have warned of, once each has reported anew."""
        names = list(self.status)
        self.status.clear()
        self.wait(lambda: all(name in self.status for name in names))
        return [pair.value for status in self.status.values() for pair in status.values if "warning" in pair.key]

    def _hear_status(self, message):
        super()._hear_status(message)
        self.aids |= {pair.value for status in message.status for pair in status.values if pair.key == "aid"}

    def _sensors(self, stand_in):
        argument = "imu_mount" if isinstance(stand_in, imus.Um7 | imus.MicroStrain) else "mount"
        given = self.case.arguments.get(argument)
        return stand_in.sensors(tuple(map(float, given.split())) if given else self.case.base)

    def _connect(self):
        """A group of topics that nobody subscribes to is a wrong name; one that is matched late, a changed QoS."""
        self.spin(0.5)
        for group in (group for stand_in in self.stand_ins for group in stand_in.inputs):
            names = [publisher.topic_name for publisher in group]
            self._briefly(lambda names=names: any(map(self.node.count_subscribers, names)))
            assert any(map(self.node.count_subscribers, names)), f"nothing reads {names}"
            self.wait(lambda group=group: any(publisher.get_subscription_count() for publisher in group))
        self.spin(0.5)

    def _keep_pace(self, stamps, period):
        """A sweep's pose is stamped up to a period before the sweep. Poses in `map` begin with the first keyframe."""
        if len(stamps) >= AHEAD:
            self._briefly(lambda: self.odometry and stamp_of(self.odometry[-1]) > stamps[-AHEAD] - 0.9 * period)
        if len(stamps) == AHEAD:
            self._briefly(lambda: self.figure("graph_optimizer", "keyframes") != "0")

    def _briefly(self, condition):
        """Frames can be lost. The test counts them at its end, instead of waiting here for ever."""
        deadline = time.monotonic() + (5.0 if self.odometry else 2.0)
        self.wait(lambda: condition() or time.monotonic() > deadline)

    def _errors(self, trip):
        """Of each pose in `map`: three of position, and three of rotation about the fixed axes."""
        base = mount_from_setting(self.case.base)
        true = [trip.pose_at(stamp_of(message) - self.epoch + EPOCH) @ base for message in self.poses]
        found = [pose_of(message.pose.pose) for message in self.poses]
        way = pose.inverse(true[0]) @ true[-1]
        assert np.linalg.norm(way[:3, 3]) > 1.0 and pose.yaw_of(way) > 1.0, "the poses must span the corner"
        # `map` begins at the robot, but is level whatever the robot's attitude.
        map_from_truth = pose.planar(0.0, 0.0, pose.yaw_of(found[0]) - pose.yaw_of(true[0]))
        map_from_truth[:3, 3] = found[0][:3, 3] - map_from_truth[:3, :3] @ true[0][:3, 3]
        return np.array([pose.difference(a, map_from_truth @ b) for a, b in zip(found, true, strict=True)])


def assert_tracks(bench):
    frames, errors = bench.drive()
    assert len(errors) >= 0.75 * frames, bench.logs()
    assert np.linalg.norm(errors[:, :3], axis=1).max() < 0.08, errors  # m
    assert np.abs(errors[:, 5]).max() < 0.04 and np.abs(errors[-1, 3:5]).max() < 0.03, errors  # rad
    assert not {name for stand_in in bench.stand_ins for name in stand_in.ignored}
    warnings = [line for line in bench.warnings() if not any(words in line for words in bench.case.may_say)]
    assert bench.case.aid in bench.aids, bench.aids
    assert [bench.case.notice in line for line in warnings] == ([True] if bench.case.notice else []), warnings
