"""One unbroken run of odometry: an estimator, its keyframes, and the smooth pose that is published."""

import math

import numpy as np

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.odometry.estimator import Estimator, Fix
from planeslam_ros.odometry.level import Floor
from planeslam_ros.odometry.outputs import FRAME, Estimate, Keyframe
from planeslam_ros.settings.odometry import OdometrySettings

CATCH_UP = 0.1  # m/s at which the published pose takes in a correction of the past
LEAST_MOVE = 0.05  # share of the keyframe spacing; even a novel view waits for this, or passers-by would add keyframes
FIRST_CAPACITY = 256  # frames


class Session:
    """Runs an estimator, chooses keyframes, and records every frame relative to them."""

    def __init__(self, name: int, estimator: Estimator, settings: OdometrySettings) -> None:
        self.name, self._estimator, self._settings = name, estimator, settings
        self._floor = Floor()
        self._sensors: set[str] = set()
        self._mapped: set[str] = set()
        self._frames, self._count = np.zeros(FIRST_CAPACITY, FRAME), 0
        self._latest: tuple[Fix, Pose] | None = None
        self._keyframe_stamp, self._keyframe_place = 0.0, np.zeros(3)
        self._kept_at: dict[str, Pose] = {}
        self._lag = np.zeros(3)

    def track(self, observation: Observation) -> Estimate:
        """The estimate for the next observation in time."""
        estimator = self._estimator
        self._sensors.add(observation.sensor)
        fix = estimator.track(observation, planar=self._sensors == {"laser"})
        odom_from_base = self._published(estimator.filter.pose)
        previous_from_base = pose.inverse(estimator.window.pose) @ estimator.filter.pose
        self._record(fix, odom_from_base, previous_from_base)
        covariance = estimator.filter.covariance[:6, :6].copy()
        covariance[:3, :3] += np.outer(self._lag, self._lag)
        twist, twist_covariance = estimator.predictor.twist()
        keyframe = self.flush() if self._is_keyframe(fix, odom_from_base) else None
        aid = estimator.predictor.aid
        return Estimate(
            observation.stamp, odom_from_base, covariance, twist, twist_covariance, fix.degeneracy, aid, keyframe
        )

    def flush(self) -> Keyframe | None:
        """Make the latest frame a keyframe, unless it is one."""
        if self._latest is None:
            return None
        (fix, odom_from_base), estimator, self._latest = self._latest, self._estimator, None
        view, rotation = fix.observation, estimator.filter.pose[:3, :3]
        up = estimator.predictor.imu.up
        up = self._floor.up(view, rotation) if up is None or self._sensors == {"laser"} else up
        links = estimator.keep(fix)
        frames = self._take_frames(view.stamp)
        self._keyframe_stamp, self._kept_at[view.sensor] = view.stamp, odom_from_base
        self._keyframe_place = estimator.window.pose[:3, 3]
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

    def _published(self, world_from_base: Pose) -> Pose:
        """The pose without jumps: when sight returns and moves the past, the correction is let in slowly."""
        place = self._estimator.window.pose[:3, 3]
        if self._kept_at:
            self._lag = self._lag + place - self._keyframe_place
        self._keyframe_place = place
        size, allowed = math.sqrt(self._lag @ self._lag), CATCH_UP * self._estimator.predictor.seconds
        self._lag = self._lag * (1 - allowed / size) if size > allowed else np.zeros(3)
        world_from_base[:3, 3] -= self._lag
        return world_from_base

    def _is_keyframe(self, fix: Fix, odom_from_base: Pose) -> bool:
        sensor = fix.observation.sensor
        if sensor not in self._kept_at or (sensor not in self._mapped and len(fix.observation.points)):
            return True
        distance, turn = np.linalg.norm(pose.difference(odom_from_base, self._kept_at[sensor]).reshape(2, 3), axis=1)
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
