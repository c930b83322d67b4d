"""A stand-in for a robot: real node processes on a private DDS domain, and a node of the test's own among them."""

import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import replace
from unittest import mock

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile, qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from std_srvs.srv import SetBool, Trigger
from support import built
from tf2_msgs.msg import TFMessage

from planeslam_ros.nodes.base import messages
from planeslam_ros.nodes.base.inputs import latched
from planeslam_ros.nodes.bringup import description, network
from planeslam_ros.nodes.bringup.replay import command
from planeslam_ros.nodes.transport import sensor_messages
from planeslam_ros.sensors.measurements import DepthImage, ImuSample, Scan, Sweep, WheelSample
from planeslam_ros.sensors.messages import pose_of, stamp_of

PATIENCE = 180  # s; only a failing test waits this long, or one that has the kernels to compile


def private_environment():
    """A domain of the test's own, whichever the developer's shell has. rclpy checks the type of every field.

    Each of pytest-xdist's workers has its own share of the domains, or two could pick the same free one at once.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    domains = network.PRIVATE_DOMAINS[worker :: int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))]
    assert domains, f"there are ROS domains for {len(network.PRIVATE_DOMAINS)} workers at most"
    domain = str(network.unused_domain(domains))
    return network.isolated({**os.environ, "ROS_DOMAIN_ID": domain}) | {"ROS_PYTHON_CHECK_FIELDS": "1"}


def replay(*arguments):
    line = [sys.executable, "-m", "planeslam_ros.nodes.bringup.replay", *map(str, arguments)]
    return subprocess.run(
        line, env=os.environ | private_environment(), capture_output=True, text=True, timeout=PATIENCE
    )


def end(child):
    """Gently if it will: a process that is killed leaves its shared memory behind."""
    child.terminate()
    with suppress(subprocess.TimeoutExpired):
        child.wait(20)
    child.kill()
    child.wait()


class Robot(ExitStack):
    def __init__(self, folder, sensors=("laser",), namespace="", best_effort=False, **parameters):
        super().__init__()
        self.enter_context(mock.patch.dict(os.environ, private_environment()))
        self.folder, self.out, self.namespace = folder, folder / "out", namespace
        described = description.slam(sensors, {"output_dir": str(self.out), **parameters})
        self.described, self.running = {process.title: process for process in described}, {}
        self.qos = qos_profile_sensor_data if best_effort else QoSProfile(depth=200)
        self.heard, self.status, self.publishers = defaultdict(list), {}, {}
        context = rclpy.Context()
        rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
        self.callback(context.shutdown)
        self.node = rclpy.create_node("test", namespace=namespace, context=context)
        self.callback(self.node.destroy_node)
        self.executor = SingleThreadedExecutor(context=context)
        self.executor.add_node(self.node)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._hear_status, 100)
        self.odometry = self.listen(Odometry, "planeslam/odom")
        self.poses = self.listen(PoseWithCovarianceStamped, "planeslam/pose")
        self.listen(TFMessage, "/tf")

    def start(self, *names):
        """Start these nodes, or all, and wait until they report."""
        names = names or tuple(self.described)
        self.spin(0.1)
        for name in names:
            self.status.pop(name, None)
            with (self.folder / f"{name}.log").open("a") as log:
                child = subprocess.Popen(command(self.described[name], self.namespace), stdout=log, stderr=log)
            self.callback(end, child)
            self.running[name] = child
        self.wait(lambda: all(name in self.status for name in names))
        self.wait(lambda: all(self.figure(name, "heard") != "False" for name in names))

    def kill(self, name):
        child = self.running.pop(name)
        child.kill()
        child.wait()

    def interrupt(self):
        """Ctrl-C as a launcher passes it on: to all at once, and twice. Returns the exit codes."""
        children, self.running = self.running, {}
        for child in [*children.values()] * 2:
            child.send_signal(signal.SIGINT)
        return {name: child.wait(PATIENCE) for name, child in children.items()}

    def logs(self):
        return "".join(path.read_text() for path in sorted(self.folder.glob("*.log")))

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (result := condition()):
            assert all(child.poll() is None for child in self.running.values()), self.logs()
            assert time.monotonic() < deadline, self.logs()
            self.executor.spin_once(0.05)
        return result

    def spin(self, seconds):
        deadline = time.monotonic() + seconds
        self.wait(lambda: time.monotonic() > deadline)

    def listen(self, kind, topic, qos=200):
        self.node.create_subscription(kind, topic, lambda message: self.heard[topic].append(message), qos)
        return self.heard[topic]

    def publish(self, topic, message, qos=None):
        """The first message on a topic waits until a node can hear it."""
        if topic not in self.publishers:
            publisher = self.publishers[topic] = self.node.create_publisher(type(message), topic, qos or self.qos)
            self.wait(lambda: publisher.get_subscription_count() > (topic in self.heard))
            self.spin(0.2)
        self.publishers[topic].publish(message)

    def request(self, kind, service, request):
        client = self.node.create_client(kind, service)
        self.wait(client.service_is_ready)
        self.spin(0.2)  # the service may not have found the client yet, and its answer would be lost
        answer = client.call_async(request)
        self.wait(answer.done)
        self.node.destroy_client(client)
        return answer.result()

    def call(self, service, data=None):
        kind, fields = (Trigger, {}) if data is None else (SetBool, {"data": data})
        return self.request(kind, f"planeslam/{service}", kind.Request(**fields))

    def mount(self, sensors):
        links = [messages.transform(0.0, "base_link", each.frame, each.base_from_sensor) for each in sensors]
        self.publish("/tf_static", TFMessage(transforms=links), latched())

    def send(self, sensor, measurement):
        """One measurement, as its driver would. The wheels are the base's own TF."""
        frame = sensor.frame
        match measurement:
            case DepthImage():
                self.publish("depth/camera_info", built.camera_info(measurement, frame))
                self.publish("depth/image", built.depth(measurement, frame))
            case Sweep():
                self.publish("points", sensor_messages.cloud(measurement, frame))
            case Scan():
                self.publish("scan", sensor_messages.scan(measurement, frame))
            case ImuSample():
                self.publish("imu/data", built.imu(measurement, frame), QoSProfile(depth=200))
            case WheelSample():
                link = messages.transform(measurement.stamp, "odom", "base_link", measurement.odom_from_base)
                self.publish("/tf", TFMessage(transforms=[link]))

    def play(self, events, shift=0.0):
        """As fast as the nodes follow, but never more than two frames ahead. Returns the stamps of the frames."""
        stamps, before = [], len(self.odometry)
        for _, sensor, measurement in events:
            self.send(sensor, replace(measurement, stamp=measurement.stamp + shift))
            if isinstance(measurement, DepthImage | Sweep | Scan):
                stamps.append(measurement.stamp + shift)
                self.wait(lambda: len(self.odometry) - before >= len(stamps) - 2)
        return stamps

    def figure(self, name, key):
        return next((pair.value for pair in self.status[name].values if pair.key == key), None)

    def told(self, name, key):
        """A figure, once the node's diagnostics hold it."""
        return self.wait(lambda: self.figure(name, key))

    def links(self, parent, child):
        """The stamp and pose of each transform heard between two frames."""
        found = (link for message in self.heard["/tf"] for link in message.transforms)
        ours = (link for link in found if (link.header.frame_id, link.child_frame_id) == (parent, child))
        return [(stamp_of(link), pose_of(link.transform)) for link in ours]

    def _hear_status(self, message):
        self.status |= {status.name: status for status in message.status}


def between(events, start, end):
    """The events that arrive in this part of a simulation, in seconds."""
    return [event for event in events if start <= event[0] - events[0][0] < end]


def positions(heard):
    return np.array([pose_of(message.pose.pose)[:3, 3] for message in heard])
