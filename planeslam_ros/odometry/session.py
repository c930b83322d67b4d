"""One unbroken run of odometry: an estimator, the pose that is published, and the keyframes."""

from dataclasses import replace

import numpy as np

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.odometry.blindness import RigDegeneracy
from planeslam_ros.odometry.clocks import Source
from planeslam_ros.odometry.estimators.auto import Smoother
from planeslam_ros.odometry.estimators.estimator import Estimator, TrackedFrame
from planeslam_ros.odometry.filter.state import POSE
from planeslam_ros.odometry.frame_log import FrameLog
from planeslam_ros.odometry.keyframe_policy import KeyframePolicy
from planeslam_ros.odometry.level import UpFromFloor
from planeslam_ros.odometry.odom_frame import OdomFrame
from planeslam_ros.odometry.outputs import Estimate, FilterPose, Keyframe
from planeslam_ros.settings.odometry import OdometrySettings


class Session:
    """Runs an estimator, chooses keyframes, and records every frame relative to them."""

    def __init__(self, name: int, estimator: Estimator, odom: OdomFrame, settings: OdometrySettings) -> None:
        self.name = name
        self._estimator = estimator
        self._odom = odom
        self._policy = KeyframePolicy(settings)
        self._log = FrameLog()
        self._floor = UpFromFloor()
        self._degeneracy = RigDegeneracy()
        self._last_poses: dict[Source, Pose] = {}  # at each sensor's latest frame, in the filter's world
        self._sighted: set[Source] = set()  # the sensors that have seen anything
        self._planar = True  # for as long as only 2D lasers have been heard
        self._pending: tuple[TrackedFrame, Pose] | None = None  # the latest frame, unless it is a keyframe

    def track(self, observation: Observation) -> Estimate:
        """The estimate for the next observation in time."""
        estimator = self._estimator
        self._planar = self._planar and observation.sensor == "laser"
        own = self._estimate(observation)
        world_from_base = self._last_poses[observation.source] = estimator.filter.pose
        frame = replace(own, degeneracy=self._degeneracy.add(observation.source, observation.stamp, own.degeneracy))
        covariance = estimator.filter.covariance[POSE, POSE].copy()
        twist, twist_covariance = estimator.propagator.twist()
        odom_from_base = self._publish(frame)

        self._log.add(frame, odom_from_base, pose.inverse(estimator.window.newest_pose) @ world_from_base)
        self._pending = frame, odom_from_base
        keyframe = self.flush() if self._policy.is_due(frame, world_from_base) else None
        estimator.end_frame(own)
        return Estimate(
            stamp=observation.stamp,
            odom_from_base=odom_from_base,
            covariance=self._odom.covariance(covariance),
            twist=twist,
            twist_covariance=twist_covariance,
            degeneracy=frame.degeneracy,
            aid="+".join(frame.interval.aids),
            keyframe=keyframe,
            filter_pose=FilterPose(self.name, observation.stamp, odom_from_base, world_from_base, covariance),
            registered=frame.registered,
        )

    @property
    def is_consistent(self) -> bool:
        """Whether the predictions have held of late."""
        return self._estimator.monitor.is_consistent

    def renew(self, imu: bool) -> None:
        """The IMU, or else the wheels, have a new calibration."""
        monitor, propagator = self._estimator.monitor, self._estimator.propagator
        if imu:
            monitor.renew_imu()
            propagator.imu.renew()
        else:
            monitor.renew_wheels()
            propagator.wheels.renew()

    def note_new_timing(self) -> None:
        """A range sensor's beams have other times from here on."""
        self._estimator.propagator.imu.forget_delay()

    def flush(self) -> Keyframe | None:
        """Make the latest frame a keyframe, unless it is one."""
        if self._pending is None:
            return None
        frame, odom_from_base = self._pending
        self._pending = None
        view = frame.view
        up = self._up_in_base(view)
        links = self._estimator.add_keyframe(frame)
        self._policy.add(view, self._estimator.filter.pose)
        return Keyframe(
            session=self.name,
            number=self._estimator.window.number,
            stamp=view.stamp,
            sensor=view.sensor,
            odom_from_base=odom_from_base,
            base_from_sensor=view.base_from_sensor,
            up=up,
            points=view.points,
            normals=view.normals,
            colours=view.colours,
            clear=view.clear,
            facets=view.facets,
            links=links,
            frames=self._log.take(view.stamp),
        )

    def _estimate(self, observation: Observation) -> TrackedFrame:
        """A further sensor may look where no other has, so its first view is not registered but placed as predicted."""
        is_new = bool(self._sighted) and observation.source not in self._sighted
        if len(observation.points):
            self._sighted.add(observation.source)
        if not (is_new and isinstance(self._estimator, Smoother)):
            return self._estimator.track(self._with_guess_from_previous_frame(observation), self._planar)
        frame = self._estimator.track(observation.emptied(), self._planar)
        view = self._estimator.deskew(observation, frame.interval)
        return replace(frame, view=view, landmarks=np.full(len(view.facets), -1))

    def _with_guess_from_previous_frame(self, observation: Observation) -> Observation:
        """A front end's guess starts at its own sensor's last frame, and an estimator's at that of any sensor."""
        guess, world_from_own = observation.guess, self._last_poses.get(observation.source)
        if guess is None or len(self._last_poses) < 2 or world_from_own is None:
            return observation
        previous_from_own = pose.inverse(self._estimator.filter.pose) @ world_from_own
        return replace(
            observation, guess=replace(guess, previous_from_base=previous_from_own @ guess.previous_from_base)
        )

    @property
    def _imu_tells_up(self) -> bool:
        """A base that is held to the plane is level by definition."""
        return self._estimator.propagator.imu.in_use and not self._planar

    def _up_in_base(self, view: Observation) -> Floats | None:
        rotation = self._estimator.filter.pose[:3, :3]
        likely_up = self._estimator.propagator.imu.likely_up
        up = self._up_from_imu() if self._imu_tells_up else self._floor.up(view, rotation, likely_up)
        return None if up is None else up @ rotation

    def _up_from_imu(self) -> Floats:
        """Up in the filter's world. The first guess of gravity takes acceleration for tilt: a level start stands."""
        is_first = self._estimator.window.number < 0
        return pose.UP if is_first else self._estimator.propagator.imu.up

    def _publish(self, frame: TrackedFrame) -> Pose:
        """The frame's pose in `odom`."""
        filter_, imu = self._estimator.filter, self._estimator.propagator.imu
        if self._estimator.window.number < 0:
            return self._odom.begin(filter_.pose)
        if self._imu_tells_up:
            self._odom.level(imu.up, imu.up_sigma, filter_.pose[:3, 3])
        return self._odom.step(filter_.previous_from_base, filter_.pose, frame.interval.seconds)
