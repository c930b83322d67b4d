"""One unbroken run of odometry: an estimator, its keyframes, and the record of its frames."""

import numpy as np

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.odometry.estimator import Estimator, Fix
from planeslam_ros.odometry.level import Floor
from planeslam_ros.odometry.odom_frame import OdomFrame
from planeslam_ros.odometry.outputs import FRAME, Estimate, FilterPose, Keyframe
from planeslam_ros.settings.odometry import OdometrySettings

LEAST_MOVE = 0.05  # share of the keyframe spacing; even a novel view waits for this, or passers-by would add keyframes
FIRST_CAPACITY = 256  # frames


class Session:
    """Runs an estimator, chooses keyframes, and records every frame relative to them."""

    def __init__(self, name: int, estimator: Estimator, odom: OdomFrame, settings: OdometrySettings) -> None:
        self.name, self._estimator, self._odom, self._settings = name, estimator, odom, settings
        self._floor = Floor()
        self._sensors: set[str] = set()
        self._mapped: set[str] = set()
        self._frames, self._count = np.zeros(FIRST_CAPACITY, FRAME), 0
        self._latest: tuple[Fix, Pose] | None = None
        self._keyframe_stamp = 0.0
        self._kept_at: dict[str, Pose] = {}
        self._stamp: float | None = None

    def track(self, observation: Observation) -> Estimate:
        """The estimate for the next observation in time."""
        estimator = self._estimator
        self._sensors.add(observation.sensor)
        fix = estimator.track(observation, planar=self._sensors == {"laser"})
        world_from_base = estimator.filter.pose
        odom_from_base = self._published(observation.stamp)
        self._record(fix, odom_from_base, pose.inverse(estimator.window.pose) @ world_from_base)
        covariance = estimator.filter.covariance[:6, :6].copy()
        twist, twist_covariance = estimator.predictor.twist()
        keyframe = self.flush() if self._is_keyframe(fix, world_from_base) else None
        estimator.filter.place(estimator.filter.previous_slot, estimator.filter.pose)
        return Estimate(
            stamp=observation.stamp,
            odom_from_base=odom_from_base,
            covariance=self._odom.covariance(covariance),
            twist=twist,
            twist_covariance=twist_covariance,
            degeneracy=fix.degeneracy,
            aid=estimator.predictor.aid,
            keyframe=keyframe,
            filter_pose=FilterPose(self.name, observation.stamp, odom_from_base, world_from_base, covariance),
        )

    def flush(self) -> Keyframe | None:
        """Make the latest frame a keyframe, unless it is one."""
        if self._latest is None:
            return None
        (fix, odom_from_base), estimator, self._latest = self._latest, self._estimator, None
        view, rotation = fix.observation, estimator.filter.pose[:3, :3]
        up = self._imu_up()
        if up is None:
            up = self._floor.up(view, rotation)
        links = estimator.keep(fix)
        frames = self._take_frames(view.stamp)
        self._keyframe_stamp, self._kept_at[view.sensor] = view.stamp, estimator.filter.pose
        if len(view.points):
            self._mapped.add(view.sensor)
        return Keyframe(
            session=self.name,
            number=estimator.window.number,
            stamp=view.stamp,
            sensor=view.sensor,
            odom_from_base=odom_from_base,
            base_from_sensor=view.base_from_sensor,
            up=None if up is None else up @ rotation,
            points=view.points,
            normals=view.normals,
            colours=view.colours,
            clear=view.clear,
            facets=view.facets,
            links=links,
            frames=frames,
        )

    def _imu_up(self) -> Floats | None:
        """Up in the filter's world by the IMU; None without one, and for a base that is held to the plane."""
        return None if self._sensors == {"laser"} else self._estimator.predictor.imu.up

    def _published(self, stamp: float) -> Pose:
        filter_, previous = self._estimator.filter, self._stamp
        self._stamp = stamp
        if previous is None:
            return self._odom.begin(filter_.pose)
        if (up := self._imu_up()) is not None:
            self._odom.level(up, self._estimator.predictor.imu.up_sigma, filter_.pose[:3, 3])
        return self._odom.step(filter_.step, filter_.pose, stamp - previous)

    def _is_keyframe(self, fix: Fix, world_from_base: Pose) -> bool:
        sensor = fix.observation.sensor
        if sensor not in self._kept_at or (sensor not in self._mapped and len(fix.observation.points)):
            return True
        distance, turn = np.linalg.norm(pose.difference(world_from_base, self._kept_at[sensor]).reshape(2, 3), axis=1)
        moved = max(distance / self._settings.keyframe_distance, turn / self._settings.keyframe_angle)
        could_tell = self._estimator.predictor.aid or not len(fix.degeneracy.translations)
        return bool(moved > 1.0 or (fix.novel and (moved > LEAST_MOVE or not could_tell)))

    def _record(self, fix: Fix, odom_from_base: Pose, previous_from_base: Pose) -> None:
        """Until the next keyframe, a record's pose is relative to the last one, and its share is seconds since."""
        view, free = fix.observation, fix.degeneracy
        if self._count == len(self._frames):
            self._frames = np.concatenate((self._frames, self._frames))
        self._frames[self._count] = (
            view.stamp if view.recorded_stamp is None else view.recorded_stamp,
            pose.to_row(odom_from_base),
            pose.to_row(previous_from_base),
            view.stamp - self._keyframe_stamp if self._kept_at else 0.0,
            len(free.translations),
            len(free.rotations),
            free.weakest_axis,
        )
        self._count += 1
        self._latest = fix, odom_from_base

    def _take_frames(self, stamp: float) -> np.ndarray:
        frames = self._frames[: self._count].copy()
        self._frames, self._count = np.zeros(FIRST_CAPACITY, FRAME), 0
        rows = frames["keyframe_from_base"].astype(float)
        keyframe_from_previous = pose.inverse(pose.from_row(rows[-1]))
        frames["keyframe_from_base"] = pose.compose_rows(keyframe_from_previous, rows)
        frames["share"] /= max(stamp - self._keyframe_stamp, 1e-9)
        frames["share"][-1] = 1.0
        return frames
