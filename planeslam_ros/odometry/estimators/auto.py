"""The estimator of `auto`: points, planes, texture, the IMU and the wheels, coupled in one fixed-lag smoother."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.clocks import Source
from planeslam_ros.odometry.estimators.estimator import Estimator, TrackedFrame
from planeslam_ros.odometry.filter import landmarks, planes, points
from planeslam_ros.odometry.filter.aid import Interval
from planeslam_ros.odometry.filter.consistency import MOVING_THINGS_CHI2
from planeslam_ros.odometry.filter.relative_motion import MIN_FRAME_SECONDS
from planeslam_ros.odometry.filter.texture import TextureAid
from planeslam_ros.odometry.filter.wheels import WheelAid
from planeslam_ros.odometry.matching.deskew import is_worth_repeating, twist_change
from planeslam_ros.odometry.matching.frame_matcher import FrameMatcher
from planeslam_ros.odometry.matching.icp import Registration
from planeslam_ros.odometry.matching.local_map import LocalMap
from planeslam_ros.odometry.matching.recovery import Recovery
from planeslam_ros.odometry.matching.sampling import sample
from planeslam_ros.odometry.outputs import Degeneracy, Link, RegisteredPose
from planeslam_ros.sensors.notices import SensorNotices
from planeslam_ros.settings import Settings

MIN_POINTS = 20  # in a view and in the map; with fewer, their overlap and their chi-squared are chance
CORRELATION_SECONDS = 0.1  # frames that follow more quickly share their errors, so a faster sensor does not know more
NOVEL_OVERLAP = 0.6  # under it a view becomes a keyframe, while enough of it still overlaps to tie it on
NOVEL_SUPPORT = 6  # points that are worth a keyframe: twice as many as hold a direction
FACING_COSINE = np.sqrt(0.5)  # a normal within 45 degrees of a direction faces it more than any other


class Smoother(Estimator):
    """Registers each frame against the local map and the landmarks, and takes only what they can see."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices, settings.odometry.window, landmarks.SLOTS)
        self._history = history
        self._notices = notices
        self._textures: dict[Source, TextureAid] = {}
        self._map = LocalMap(self.window.size)
        self._landmarks = landmarks.Landmarks(self.filter, self.window.size)
        self._recoveries: dict[Source, Recovery] = defaultdict(Recovery)
        self._last_frames: dict[Source, tuple[float, Pose]] = {}  # each sensor's: its stamp, and the base's pose

    def track(self, observation: Observation, planar: bool) -> TrackedFrame:
        if (texture := self._texture_of(observation)) is not None:
            texture.update_late(observation)
        interval = self.propagator.propagate(observation, planar)
        observation = self.propagator.levelled(observation, interval)
        view = self.deskew(observation, interval)
        matcher = self._matcher(observation, interval)
        view, registration = self._register(matcher, observation, view, interval)
        static = self._reject_moving_things(matcher, registration, interval)
        self.monitor.check_innovation(interval, static.pose, static.information, matcher.covariance, self.was_free)
        if _is_wary(observation, interval):
            self._map.score(static.surfel_indices, static.inlier_weights)
        registered = self._at_middle(observation, static)
        on_landmarks = self._update(view, static, interval)
        if texture is not None:
            texture.update(observation, static.information)
        free, unfilled = static.degeneracy, self._unfilled(static.degeneracy, interval)
        self.bound_blind_drift(interval, unfilled)
        self._last_frames[view.source] = view.stamp, self.filter.pose
        textured = free.count > 0 and unfilled.count == 0
        return TrackedFrame(view, interval, free, _is_novel(registration), on_landmarks, registered, textured)

    def add_keyframe(self, frame: TrackedFrame) -> tuple[Link, ...]:
        assert frame.landmarks is not None
        self._map.add(frame.view, self.filter.pose, self.window.number + 1, self.filter.clones)
        links = super().add_keyframe(frame)
        self._landmarks.add_keyframe(frame.view.facets, frame.landmarks)
        return links

    def forget_surroundings(self) -> None:
        """Empty the local map and the landmarks. The next keyframe begins them anew."""
        self._map = LocalMap(self.window.size)
        self._landmarks = landmarks.Landmarks(self.filter, self.window.size)
        self._recoveries.clear()
        for texture in self._textures.values():
            texture.forget()

    def deskew(self, observation: Observation, interval: Interval, twist: Floats | None = None) -> Observation:
        """Without a gyro, the wheels tell how the twist has changed from the interval to the sweep."""
        if interval.aids == (WheelAid.name,) and observation.is_swept:
            twist = self.propagator.twist()[0] if twist is None else twist
            twist = twist + twist_change(observation, self._history, interval.start)
        return super().deskew(observation, interval, twist)

    def _texture_of(self, observation: Observation) -> TextureAid | None:
        """A camera gets one with its first picture. A lift's cabin shows nothing of the ride."""
        if observation.texture is not None and observation.source not in self._textures:
            notices = SensorNotices(self._notices, *observation.source)
            self._textures[observation.source] = TextureAid(self.filter, self.propagator, notices)
        return None if self.monitor.in_lift else self._textures.get(observation.source)

    def _unfilled(self, free: Degeneracy, interval: Interval) -> Degeneracy:
        for texture in self._textures.values():
            free = texture.unfilled(free, interval.end)
        return free

    def _matcher(self, observation: Observation, interval: Interval) -> FrameMatcher:
        covariance = self.filter.relative_covariance(self.window.oldest_slot)
        target = self._map.target(self.filter.clones, _is_wary(observation, interval))
        return FrameMatcher(target, self.filter.pose, covariance, observation.sensor, interval.planar)

    def _register(
        self, matcher: FrameMatcher, observation: Observation, view: Observation, interval: Interval
    ) -> tuple[Observation, Registration]:
        """Where the deskewed view fits; and the view, which is deskewed anew if that shows the predicted motion wrong.

        ICP starts at the prediction or, unaided, at the front end's guess.
        """
        sampled = sample(view)
        if not len(sampled):
            return view.emptied(), matcher.unmatched()
        guess = None if view.guess is None else matcher.start_from(view.guess, interval.world_from_previous)
        registration = matcher.align(sampled, None if interval.aids else guess)
        deskewed_by = self.propagator.twist()[0]
        trusts_imu = self.monitor.trusts_imu(interval)

        recovery = self._recoveries[view.source]
        comparable = min(len(sampled), len(self._map)) >= MIN_POINTS
        if comparable and recovery.seems_lost(registration):
            searched = view if trusts_imu else observation  # a wrong motion also deskews wrongly
            expectation = recovery.expectation(matcher.predicted, view.stamp, aided=bool(interval.aids))
            widely = view.sensor != "depth" and not trusts_imu  # a camera's narrow view fits in too many wrong places
            better = recovery.search(matcher, sample(searched), registration, guess, expectation, widely)
            if better is not None:
                view, registration, deskewed_by = searched, better, np.zeros(6)
        if comparable and not recovery.accept(registration, view.stamp):
            return view.emptied(), matcher.unmatched()

        own_interval = self._since_own_frame(view.source, interval)
        if observation.is_swept and not trusts_imu and own_interval.seconds >= MIN_FRAME_SECONDS:
            twist = _mean_twist(own_interval, registration)
            if is_worth_repeating(observation, twist - deskewed_by):
                view = self.deskew(observation, own_interval, twist)
                registration = matcher.align(sample(view), registration.pose)
        return view, registration

    def _since_own_frame(self, source: Source, interval: Interval) -> Interval:
        """Another sensor's frame may be only moments old, too recent to tell a speed by."""
        start, world_from_previous = self._last_frames.get(source, (interval.start, interval.world_from_previous))
        return replace(interval, start=start, world_from_previous=world_from_previous)

    def _reject_moving_things(
        self, matcher: FrameMatcher, registration: Registration, interval: Interval
    ) -> Registration:
        """If the points contradict a trusted IMU but the wide facets among them do not, someone is walking by."""
        if not self.monitor.trusts_imu(interval):
            return registration
        contradicts = self._contradicts_prediction(registration)
        if self.monitor.suspects_moving_things(interval, contradicts):
            of_wide_facets = matcher.align(registration.sampled[registration.sampled.wide])
            if of_wide_facets.inlier_weights.sum() >= MIN_POINTS and not self._contradicts_prediction(of_wide_facets):
                registration, contradicts = of_wide_facets, False
        return matcher.unmatched() if self.monitor.imu_overrules_points(interval, contradicts) else registration

    def _at_middle(self, observation: Observation, registration: Registration) -> RegisteredPose | None:
        """A scan's points fix the pose at its middle. That at its stamp also rests on the twist that deskewed it."""
        if not len(registration.residuals):
            return None
        stamp = observation.stamp if observation.firing is None else observation.firing.middle
        to_middle = pose.from_vector(self._deskewer.twist * (stamp - observation.stamp))
        at_middle = registration.pose.dot(to_middle)
        return RegisteredPose(observation.source, stamp, at_middle, registration.information, registration.degeneracy)

    def _contradicts_prediction(self, registration: Registration) -> bool:
        innovation = points.residuals(self.filter, registration, self._map.owners).innovation(self.filter)
        return self.filter.exceeds(innovation, MOVING_THINGS_CHI2)

    def _update(self, view: Observation, registration: Registration, interval: Interval) -> Ints:
        """One Kalman update by the planes and the points. Returns each facet's landmark.

        A facet that lies on a landmark stands for its own points, which would else count twice.
        """
        matches = self._landmarks.associate(view.facets, registration.pose)
        of_planes = planes.residuals(self.filter, registration, view.facets, matches)
        labels = registration.sampled.labels[registration.point_indices]
        off_landmarks = np.append(matches.landmarks, -1)[labels] < 0
        of_points = points.residuals(self.filter, registration, self._map.owners, off_landmarks)
        residuals = of_points.joined(of_planes).weighted(_independent_share(interval))
        if len(residuals.values):
            self.filter.update(residuals.innovation(self.filter))
        return matches.landmarks


def _is_wary(observation: Observation, interval: Interval) -> bool:
    """With no aid to contradict them, passers-by would drag a lidar along a corridor."""
    return observation.sensor == "lidar" and not interval.aids


def _mean_twist(interval: Interval, registration: Registration) -> Floats:
    return pose.to_vector(pose.between(interval.world_from_previous, registration.pose)) / interval.seconds


def _independent_share(interval: Interval) -> float:
    """How much of a frame's information is new. One that shares its stamp is another sensor's, and wholly new."""
    return min(interval.seconds / CORRELATION_SECONDS, 1.0) if interval.seconds else 1.0


def _is_novel(registration: Registration) -> bool:
    """Whether much of the view is new, or some new surface would hold a direction that is now free."""
    if registration.overlap < NOVEL_OVERLAP:
        return len(registration.sampled) >= NOVEL_SUPPORT
    free = registration.degeneracy.translations
    if not len(free):
        return False
    facing = np.abs(registration.sampled.normals @ free.T).max(1) > FACING_COSINE
    return bool(np.count_nonzero(facing) >= NOVEL_SUPPORT)
