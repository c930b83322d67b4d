"""The inertial side of Cho's and Nashed's estimators.

Both take "the IMU's motion" as given, but an accelerometer gives none without a velocity, gravity and its biases.
The filter learns those from the facets. It does not choose the pose: the paper's estimator does, and the filter is
then moved rigidly onto it.
"""

from dataclasses import dataclass

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.geometry.similarity import Tolerances
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry.estimators.estimator import Estimator
from planeslam_ros.odometry.filter import relative_pose
from planeslam_ros.odometry.filter.aid import Interval
from planeslam_ros.odometry.filter.state import GRAVITY, POSE, ROTATION, VELOCITY
from planeslam_ros.odometry.outputs import Degeneracy
from planeslam_ros.settings import Settings

MIN_INFORMATION = 0.03**-2  # 1/m^2 or 1/rad^2; facets that hold a direction less surely do worse than the IMU
MIN_INFORMATION_SHARE = 1e-10  # of the strongest direction's; less is rounding error
# rad, m across and m along, by which two facets of one plane differ: by noise alone, and at most for an unknown motion.
TIGHT_TOLERANCES, WIDEST_TOLERANCES = Tolerances(0.1, 0.06, 0.5), Tolerances(0.5, 0.6, 1.0)
TOLERANCE_SIGMAS = 3.0  # of the motion between their views, by which the tolerances widen
USUAL_RANGE = 2.0  # m to a facet indoors, at which a turn moves it across


@dataclass(frozen=True, eq=False)
class FacetCost:
    """The facets' least-squares cost near `reference_from_base`, for steps in body axes."""

    reference_from_base: Pose
    information: Floats
    gradient: Floats
    free: Degeneracy

    def minimum(self) -> tuple[Pose, Floats]:
        """`reference_from_base` by one Gauss-Newton step along the held directions, and its information."""
        free = np.zeros((len(self.free.translations) + len(self.free.rotations), 6))
        free[: len(self.free.translations), :3] = self.free.translations
        free[len(self.free.translations) :, 3:] = self.free.rotations
        held = np.eye(6) - free.T @ free
        information = held @ self.information @ held
        step = -np.linalg.pinv(information, MIN_INFORMATION_SHARE, hermitian=True) @ (held @ self.gradient)
        return self.reference_from_base @ pose.from_vector(step), information


class DeadReckoning(Estimator):
    """An estimator that is told the motion since a reference view by the IMU, the wheels or constant velocity."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices, own_slots=1)
        self._reference_slot = self.window.size

    def _inertial_motion(self) -> tuple[Pose, Floats]:
        """`reference_from_base` by dead reckoning, and its covariance in body axes."""
        to_world = pose.turn_axes(self.filter.rotation)
        motion = pose.inverse(self.filter.clones[self._reference_slot]) @ self.filter.world_from_base
        return motion, to_world.T @ self.filter.relative_covariance(self._reference_slot) @ to_world

    def _correct(self, interval: Interval, cost: FacetCost, world_from_base: Pose) -> None:
        """Teach the filter what the facets saw, and then move it onto the pose that the paper's estimator chose."""
        predicted = self.filter.pose
        self._update(interval, cost)
        self.bound_blind_drift(interval, cost.free)
        self._correct_previous(predicted, world_from_base)
        # Through a quaternion, or the rounding errors of these chained products would double at every frame.
        change = pose.from_row(pose.to_row(world_from_base @ pose.inverse(self.filter.world_from_base)))
        self.filter.move_rigidly(change, self._reference_slot)

    def _make_reference(self, information: Floats) -> None:
        """Make this view the reference. Its pose is only as sure as the facets made it, however good the gyro is."""
        by_pose = np.zeros((len(self.filter.covariance), 6))
        by_pose[POSE] = np.eye(6)
        for part in (VELOCITY, GRAVITY):
            by_pose[part, ROTATION] = -pose.skew(self.filter.state[part])
        by_pose = by_pose @ pose.turn_axes(self.filter.rotation)
        eigenvalues, axes = np.linalg.eigh(information)
        held = eigenvalues > MIN_INFORMATION
        root = by_pose @ axes[:, held] / np.sqrt(eigenvalues[held])
        self.filter.inflate(root @ root.T)
        self.filter.clone(self._reference_slot, self.filter.pose)

    def _update(self, interval: Interval, cost: FacetCost) -> None:
        """Neither paper goes back to earlier poses, so those stay where they are."""
        filter_, slot = self.filter, self._reference_slot
        reference_from_base, in_body_axes = cost.minimum()
        measured = filter_.clones[slot] @ reference_from_base
        to_world = pose.turn_axes(measured[:3, :3])
        information = to_world @ in_body_axes @ to_world.T
        self.monitor.check_innovation(interval, measured, information, filter_.relative_covariance(slot), self.was_free)
        earlier_slots = [*range(slot), filter_.previous_slot]
        earlier_poses = filter_.clones[earlier_slots]
        relative_pose.update(filter_, measured, information, slot)
        filter_.set_clones(earlier_slots, earlier_poses)

    def _correct_previous(self, predicted: Pose, world_from_base: Pose) -> None:
        """What the facets correct along a direction that was free is drift of the past, and no step of the base."""
        drift = self.was_free.projection(predicted[:3, :3]) @ pose.difference(world_from_base, predicted)
        change = pose.nudged(predicted, drift) @ pose.inverse(predicted)
        slot = self.filter.previous_slot
        self.filter.set_clones([slot], change @ self.filter.clones[slot])


def tolerances(covariance: Floats) -> Tolerances:
    """How unlike two facets may be and still pair, when the motion between their views has this covariance."""
    shift, turn = TOLERANCE_SIGMAS * np.sqrt(np.abs(covariance.diagonal()).reshape(2, 3).max(axis=1))
    angle = min(TIGHT_TOLERANCES.angle + turn, WIDEST_TOLERANCES.angle)
    across = min(TIGHT_TOLERANCES.across + shift + USUAL_RANGE * turn, WIDEST_TOLERANCES.across)
    return Tolerances(angle, across, WIDEST_TOLERANCES.along)
