"""One unbroken run of odometry: an estimator, the pose that is published, and the keyframes."""

import math
from dataclasses import replace

import numpy as np

from planeslam_ros.errors import Notices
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
from planeslam_ros.odometry.lift.detector import LiftDetector, Ride
from planeslam_ros.odometry.lift.links import LinkChain
from planeslam_ros.odometry.odom_frame import CATCH_UP_RATE, OdomFrame
from planeslam_ros.odometry.outputs import Estimate, FilterPose, Keyframe, Link
from planeslam_ros.settings.odometry import OdometrySettings

# m and rad; a depth camera bends its view by a centimetre or so, and otherwise from each viewpoint
CAMERA_BIAS_COVARIANCE = np.diag(np.repeat([0.012, 0.01], 3) ** 2)
NOTABLE_TILT = 0.5  # rad; more than a ramp and a brisk start together


class Session:
    """Runs an estimator, chooses keyframes, and records every frame relative to them."""

    def __init__(
        self, name: int, estimator: Estimator, odom: OdomFrame, settings: OdometrySettings, notices: Notices
    ) -> None:
        self.name = name
        self._estimator = estimator
        self._odom = odom
        self._settings = settings
        self._notices = notices
        self._policy = KeyframePolicy(settings)
        self._lift = LiftDetector(estimator, notices) if isinstance(estimator, Smoother) else None
        self._links = LinkChain()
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

        newest_from_base = pose.between(estimator.window.newest_pose, world_from_base)
        self._log.add(frame, odom_from_base, self._links.from_last_sent(newest_from_base))
        self._pending = frame, odom_from_base
        keyframe = self._next_keyframe(frame)
        estimator.end_frame(own)
        return Estimate(
            stamp=observation.stamp,
            odom_from_base=odom_from_base,
            covariance=self._odom.covariance(covariance) + self._bias_covariance,
            twist=twist,
            twist_covariance=twist_covariance,
            degeneracy=frame.degeneracy,
            aid="+".join(frame.interval.aids),
            keyframe=keyframe,
            filter_pose=FilterPose(self.name, observation.stamp, odom_from_base, world_from_base, covariance),
            registered=frame.registered,
            textured=frame.textured and frame.degeneracy.count > 0,
        )

    @property
    def is_consistent(self) -> bool:
        """Whether the predictions have held of late."""
        return self._estimator.monitor.is_consistent

    @property
    def needs_guess(self) -> bool:
        """Whether a front end's own guess of the motion is of any use. Beside a trusted IMU it is not."""
        estimator, interval = self._estimator, self._estimator.propagator.interval
        return not (isinstance(estimator, Smoother) and interval is not None and estimator.monitor.trusts_imu(interval))

    def renew(self, imu: bool) -> None:
        """The IMU, or else the wheels, have a new calibration."""
        monitor, propagator = self._estimator.monitor, self._estimator.propagator
        if imu:
            if self._lift is not None:
                self._lift.reset()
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
        return self._send(None)

    def _next_keyframe(self, frame: TrackedFrame) -> Keyframe | None:
        """The latest frame as a keyframe, if one is due. None leaves a moving lift, and one marks its arrival."""
        monitor = self._estimator.monitor
        was_in_lift = monitor.in_lift
        ride = None if self._lift is None else self._lift.add(frame)
        if was_in_lift and not monitor.in_lift:
            return self._send(ride)
        if monitor.in_lift and not was_in_lift:
            frame = self._leave_storey(frame)
        if not self._policy.is_due(frame, self._estimator.filter.pose):
            return None
        if not monitor.in_lift:
            return self._send(None)
        self._links.withhold(self._add_keyframe(frame))
        self._pending = self._pending and (_without_landmarks(frame.view.emptied(), frame), self._pending[1])
        return None

    def _leave_storey(self, frame: TrackedFrame) -> TrackedFrame:
        """Forget all that was seen outside the cabin, since another floor will be there."""
        assert isinstance(self._estimator, Smoother)
        self._estimator.forget_surroundings()
        self._policy = KeyframePolicy(self._settings)
        self._sighted &= {frame.view.source}
        return _without_landmarks(frame.view, frame)

    def _add_keyframe(self, frame: TrackedFrame) -> tuple[Link, ...]:
        self._policy.add(frame.view, self._estimator.filter.pose)
        return self._estimator.add_keyframe(frame)

    def _send(self, ride: Ride | None) -> Keyframe:
        """Make the latest frame a keyframe for mapping, with the ride that it ends."""
        assert self._pending is not None
        frame, odom_from_base = self._pending
        self._pending = None
        view = frame.view
        up = self._up_in_base(view)
        links = self._links.send(self._add_keyframe(frame), ride)
        if ride is not None:
            self._log.raise_by(ride.stamps, ride.heights, links[-1].previous_from_base[:3, :3] @ ride.up)
        return Keyframe(
            session=self.name,
            number=self._links.number,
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
        return _without_landmarks(self._estimator.deskew(observation, frame.interval), frame)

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
    def _bias_covariance(self) -> Floats | float:
        """The filter knows a camera's noise, but not the distortion that all its frames share."""
        is_camera_alone = all(sensor == "depth" for sensor, _ in self._last_poses)
        return CAMERA_BIAS_COVARIANCE if is_camera_alone else 0.0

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
        if self._imu_tells_up and (tilt := self._odom.level(imu.up, imu.up_sigma, filter_.pose[:3, 3])) > NOTABLE_TILT:
            self._notices.warn(
                "odom not level",
                f"the IMU shows odom to be {math.degrees(tilt):.0f} degrees off level, so the pose in odom is wrong for"
                f" the {tilt / CATCH_UP_RATE:.0f} s that it takes to right it; start the IMU before the range sensor",
            )
        return self._odom.step(filter_.previous_from_base, filter_.pose, frame.interval.seconds)


def _without_landmarks(view: Observation, frame: TrackedFrame) -> TrackedFrame:
    """The frame with this view, none of whose facets lies on a landmark."""
    return replace(frame, view=view, landmarks=np.full(len(view.facets), -1))
