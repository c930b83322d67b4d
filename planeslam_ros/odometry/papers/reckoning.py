"""The inertial side of both papers' estimators.

Both take "the IMU's motion" as given, but an accelerometer gives none without a velocity, gravity and its biases.
The filter learns those from the facets. It does not choose the pose: the paper's estimator does, and the filter is
then moved rigidly onto it.
"""

import numpy as np
from numpy.linalg import pinv

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.similarity import Tolerances
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.estimator import Estimator
from planeslam_ros.odometry.filter import GRAVITY, POSE, POSITION, ROTATION, SPIN, VELOCITY
from planeslam_ros.odometry.outputs import Degeneracy
from planeslam_ros.settings import Settings

SEEN = 0.03**-2  # 1/m^2 or 1/rad^2; facets that hold a direction less surely do not hold it
EXACT, WIDEST = Tolerances(0.1, 0.06, 0.5), Tolerances(0.5, 0.6, 1.0)  # for a motion that is known, and unknown
USUAL_RANGE = 2.0  # m to a facet


class Reckoning(Estimator):
    """An estimator that is told the motion since a reference view by the IMU, the wheels or constant velocity."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices, extra=1)
        self._slot = self.window.size
        self._predicted, self._was_free = self.filter.pose, self.predictor.free

    def _reckoned(self) -> tuple[Pose, Floats]:
        """`reference_from_base` by dead reckoning, and its covariance in body axes."""
        to_world = pose.turn_axes(self.filter.poses[0, :3, :3])
        motion = pose.inverse(self.filter.anchors[self._slot]) @ self.filter.poses[0]
        return motion, to_world.T @ self.filter.relative_covariance(self._slot) @ to_world

    def _learn(self, motion: Pose, information: Floats, gradient: Floats, free: Degeneracy) -> None:
        """Teach the filter what the facets saw: their cost's curvature and slope at `reference_from_base`."""
        unseen = np.zeros((len(free.translations) + len(free.rotations), 6))
        unseen[: len(free.translations), :3], unseen[len(free.translations) :, 3:] = free.translations, free.rotations
        seen = np.eye(6) - unseen.T @ unseen
        information, gradient = seen @ information @ seen, seen @ gradient
        measured = motion @ pose.from_vector(-pinv(information, 1e-10, hermitian=True) @ gradient)
        world_from_base = self.filter.anchors[self._slot] @ measured
        to_world = pose.turn_axes(world_from_base[:3, :3])
        information = to_world @ information @ to_world.T

        self.predictor.judge(world_from_base, information, self.filter.relative_covariance(self._slot))
        self._predicted, self._was_free = self.filter.pose, self.predictor.free
        past = [*range(self._slot), self.filter.previous_slot]
        poses = self.filter.anchors[past]
        self.filter.observe_pose(world_from_base, information, self._slot)
        self.filter.anchors[past] = poses  # neither paper goes back to them
        self.predictor.settle(free)

    def _adopt(self, world_from_base: Pose) -> None:
        """Move the base to this pose, and with it all that the filter knows relative to the base."""
        filter_ = self.filter
        self._correct_previous(world_from_base)
        # Through a quaternion, or the rounding errors of these chained products would double at every frame.
        change = pose.from_row(pose.to_row(world_from_base @ pose.inverse(filter_.poses[0])))
        filter_.poses[0], filter_.anchors[self._slot] = change @ filter_.poses[0], change @ filter_.anchors[self._slot]
        turn = np.eye(len(filter_.covariance))
        for part in (POSITION, ROTATION, VELOCITY, SPIN, GRAVITY):
            turn[part, part], filter_.state[part] = change[:3, :3], change[:3, :3] @ filter_.state[part]
        for slot in range(self._slot + 1):
            turn[filter_.block(slot), filter_.block(slot)] = pose.turn_axes(change[:3, :3])
        filter_.covariance = turn @ filter_.covariance @ turn.T

    def _correct_previous(self, world_from_base: Pose) -> None:
        """What the facets correct along a direction that was free is drift of the past, and no step of the base."""
        drift = self._was_free.projection(self._predicted[:3, :3]) @ pose.difference(world_from_base, self._predicted)
        change = pose.nudged(self._predicted, drift) @ pose.inverse(self._predicted)
        self.filter.anchors[self.filter.previous_slot] = change @ self.filter.anchors[self.filter.previous_slot]

    def _refer_to_here(self, information: Floats) -> None:
        """Make this view the reference. Its pose is only as sure as the facets made it, however good the gyro is."""
        filter_ = self.filter
        rigid = np.zeros((len(filter_.covariance), 6))
        rigid[POSE] = np.eye(6)
        for part in (VELOCITY, GRAVITY):
            rigid[part, ROTATION] = -pose.skew(filter_.state[part])
        rigid = rigid @ pose.turn_axes(filter_.poses[0, :3, :3])
        strengths, axes = np.linalg.eigh(information)
        rigid = rigid @ axes[:, strengths > SEEN] / np.sqrt(strengths[strengths > SEEN])
        filter_.covariance += rigid @ rigid.T
        filter_.place(self._slot, filter_.pose)


def tolerances(doubt: Floats) -> Tolerances:
    """How unlike two facets may be and still pair, when the motion between their views has this covariance."""
    shift, turn = 3 * np.sqrt(np.abs(doubt.diagonal()).reshape(2, 3).max(axis=1))
    angle, across = EXACT.angle + turn, EXACT.across + shift + USUAL_RANGE * turn
    return Tolerances(min(angle, WIDEST.angle), min(across, WIDEST.across), WIDEST.along)
