"""The error-state Kalman filter. It alone writes the state and the covariance.

Beside the moving base it holds clones: poses that stand still in the world, such as earlier keyframes. A plane is held
in the same form. Whatever is learnt now also corrects the clones, which makes the filter a fixed-lag smoother. It also
keeps the covariance honest: a match with the map fixes the base relative to a clone, never in the world.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.geometry.rotation_kernels import nudge_in_place, skew
from planeslam_ros.geometry.small_matrices import (
    XYZ,
    add_block,
    block,
    diagonal,
    product,
    propagated,
    times,
    transposed,
    whiten_in_place,
)
from planeslam_ros.odometry.filter.state import (
    ANGULAR_VELOCITY,
    CORE,
    GRAVITY,
    INITIAL_SIGMAS,
    POSE,
    POSITION,
    ROTATION,
    TWIST,
    VELOCITY,
    WHEEL_SCALE,
    clone_block,
)

_EXACT = np.zeros((6, 6))  # the covariance of a pose without an error of its own


@dataclass(frozen=True, eq=False)
class Prediction:
    """Where a motion model takes the base.

    Attributes:
        state: (CORE,) the rest of the state afterwards.
        transition: (CORE, CORE) the Jacobian F of the new errors by the old.
        noise: (CORE, CORE) the process noise Q.
    """

    world_from_base: Pose
    state: Floats
    transition: Floats
    noise: Floats


@dataclass(frozen=True, eq=False)
class Innovation:
    """What was measured less what was predicted: `value = jacobian @ error + noise`, whitened to unit noise.

    The Jacobian may leave out the columns at the end of the state that it does not depend on.
    """

    jacobian: Floats
    value: Floats


class Eskf:
    """The estimate and its covariance. Its attributes are read-only views.

    Attributes:
        world_from_base: the base's pose.
        clones: (slots, 4, 4) `world_from_clone` of every slot.
        state: (CORE,) the rest, by the slices of `state.py`. With an IMU, VELOCITY is that of the IMU itself.
        previous_slot: the slot, after those asked for, that holds the previous frame's pose.
    """

    def __init__(self, slots: int) -> None:
        self.previous_slot = slots
        clones = slots + 1
        self._poses = np.tile(np.eye(4), (1 + clones, 1, 1))
        self._state = np.zeros(CORE)
        self._state[WHEEL_SCALE] = 1.0
        self._covariance = np.diag(np.append(INITIAL_SIGMAS**2, np.zeros(6 * clones)))
        self._make_views()

    def _make_views(self) -> None:
        self.world_from_base = _read_only(self._poses[0])
        self.clones = _read_only(self._poses[1:])
        self.state = _read_only(self._state)
        self.covariance = _read_only(self._covariance)

    @property
    def pose(self) -> Pose:
        """A copy of `world_from_base`, to keep."""
        return self._poses[0].copy()

    @property
    def rotation(self) -> Floats:
        """That of `world_from_base`."""
        return self.world_from_base[:3, :3]

    @property
    def previous_from_base(self) -> Pose:
        """The motion since the previous frame. A correction of the past moves both ends, and so is no part of it."""
        return pose.between(self.clones[self.previous_slot], self.world_from_base)

    def twist(self, lever: Floats) -> tuple[Floats, Floats]:
        """The base's twist in its own frame and its covariance, if the state's velocity is that of this point on it."""
        return _twist(self._poses[0], self._state, self._covariance, np.array(lever))

    def propagate(self, prediction: Prediction) -> None:
        """P = F P F' + Q. The clones stand still, so only the core's rows and columns change."""
        self._poses[0] = prediction.world_from_base
        self._state[:] = prediction.state
        _replace_errors(self._covariance, 0, prediction.transition, prediction.noise)

    def chi2(self, innovation: Innovation) -> float:
        """The normalised innovation squared (NIS), r' (H P H' + I)^-1 r."""
        normalised, _, _ = self._normalised(innovation)
        return float(normalised.dot(normalised))

    def exceeds(self, innovation: Innovation, max_chi2: float) -> bool:
        """Whether its chi-squared is over this gate. That is never more than r' r, which mostly decides."""
        return innovation.value.dot(innovation.value) > max_chi2 and self.chi2(innovation) > max_chi2

    def update(self, innovation: Innovation, max_chi2: float = np.inf) -> bool:
        """The Kalman update, unless the innovation's chi-squared is over the gate. Returns whether it was made.

        With H P H' + I = L L' and G = L^-1 H P, the correction is G' L^-1 r and the covariance becomes P - G' G.
        """
        normalised, gain, of_innovation = self._normalised(innovation)
        if not normalised.dot(normalised) <= max_chi2:
            return False
        whiten_in_place(of_innovation, gain)
        blas.dgemm(-1.0, gain.T, gain.T, 1.0, self._covariance.T, trans_b=True, overwrite_c=True)  # in place
        _correct(self._poses, self._state, normalised.dot(gain))
        return True

    def _normalised(self, innovation: Innovation) -> tuple[Floats, Floats, Floats]:
        return _normalised(np.array(innovation.jacobian, order="C"), np.array(innovation.value), self._covariance)

    def add_slots(self, count: int) -> range:
        """Make room for more clones, and return their slots. Views that were taken before no longer follow."""
        first = len(self.clones)
        self._poses = np.concatenate((self._poses, np.tile(np.eye(4), (count, 1, 1))))
        self._covariance = np.pad(self._covariance, (0, 6 * count))
        self._make_views()
        return range(first, first + count)

    def clone(self, slot: int, world_from_clone: Pose, covariance: Floats = _EXACT) -> None:
        """Put a pose that was found from the base's, with this covariance of its own, into a slot.

        What the slot held is marginalised.
        """
        self._poses[1 + slot] = world_from_clone
        by_base = _rigid_step(self._poses, 0, 1 + slot)
        _replace_errors(self._covariance, clone_block(slot).start, by_base, covariance)

    def initialise(self, part: slice, value: Floats, covariance: Floats) -> None:
        """Set a part of the state afresh, uncorrelated with the rest."""
        self._state[part] = value
        self._covariance[part] = 0.0
        self._covariance[:, part] = 0.0
        self._covariance[part, part] = covariance

    def inflate(self, covariance: Floats) -> None:
        """Add to the covariance of as many leading entries of the state as this matrix has rows."""
        self._covariance[: len(covariance), : len(covariance)] += covariance

    def set_velocity(self, velocity: Floats) -> None:
        """Replace the estimate, and leave its covariance."""
        self._state[VELOCITY] = velocity

    def set_rotation(self, rotation: Floats) -> None:
        """Replace the base's rotation, and leave its covariance."""
        self._poses[0, :3, :3] = rotation

    def set_clones(self, slots: Sequence[int], poses: Floats) -> None:
        """Replace these clones' poses, and leave their covariance."""
        self._poses[1:][list(slots)] = poses

    def move_rigidly(self, new_from_old: Pose, slot: int) -> None:
        """Move the base and one clone, and turn the errors of all slots up to it, and of the motion, with them."""
        self._poses[0] = new_from_old @ self._poses[0]
        self._poses[1 + slot] = new_from_old @ self._poses[1 + slot]
        rotation = new_from_old[:3, :3]
        turn = np.eye(len(self._covariance))
        for part in (POSITION, ROTATION, VELOCITY, ANGULAR_VELOCITY, GRAVITY):
            turn[part, part] = rotation
            self._state[part] = rotation @ self._state[part]
        for part in map(clone_block, range(slot + 1)):
            turn[part, part] = pose.turn_axes(rotation)
        self._covariance[:] = turn @ self._covariance @ turn.T

    def relative_covariance(self, slot: int) -> Floats:
        """The 6x6 covariance of the base's pose, in fixed axes, were this clone known exactly."""
        return _relative_covariance(self._covariance, clone_block(slot).start, _rigid_step(self._poses, 1 + slot, 0))

    def relative_jacobian(self, slots: Ints, by_base: Floats) -> Floats:
        """The Jacobian over the whole state of N measurements of the base, each against the clone in one slot.

        `by_base` is (N, 6), over the base's pose. Moving the base and the clone together must change nothing, which
        gives the clone's columns.
        """
        return _relative_jacobian(np.array(slots, np.int64), np.array(by_base, order="C"), self._poses)


@kernel
def _twist(world_from_base: Pose, state: Floats, covariance: Floats, lever: Floats) -> tuple[Floats, Floats]:
    to_base, jacobian = transposed(block(world_from_base, XYZ, XYZ)), np.zeros((6, 6))
    add_block(jacobian, POSITION, POSITION, 1.0, to_base)
    add_block(jacobian, POSITION, ROTATION, 1.0, product(skew(lever), to_base))
    add_block(jacobian, ROTATION, ROTATION, 1.0, to_base)
    return times(jacobian, state[TWIST]), propagated(jacobian, block(covariance, TWIST, TWIST))


@kernel
def _replace_errors(covariance: Floats, first: int, jacobian: Floats, noise: Floats) -> None:
    """From `first` on, the errors become the Jacobian times the state's leading errors, plus this noise."""
    rows = product(jacobian, covariance)
    own = product(jacobian, transposed(block(rows, slice(0, len(rows)), slice(0, jacobian.shape[1]))))
    for i in range(len(rows)):
        for j in range(len(rows)):
            rows[i, first + j] = (own[i, j] + own[j, i] + noise[i, j] + noise[j, i]) / 2
        for j in range(len(covariance)):
            covariance[first + i, j] = rows[i, j]
    for j in range(len(covariance)):
        for i in range(len(rows)):
            covariance[j, first + i] = rows[i, j]


@kernel
def _correct(poses: Floats, state: Floats, correction: Floats) -> None:
    """Take the estimated errors out of the base's pose, the rest of the core and the clones."""
    steps = np.empty((len(poses), 6))
    for k in range(len(poses)):
        first = CORE + 6 * (k - 1) if k else 0
        for a in range(6):
            steps[k, a] = correction[first + a]
    nudge_in_place(poses, steps)
    for i in range(POSE.stop, CORE):
        state[i] += correction[i]


@kernel
def _rigid_step(poses: Floats, source: int, target: int) -> Floats:
    """`pose.rigid_step` from one of the poses to another."""
    carry, lever = diagonal(6, 1.0), np.empty(3)
    for a in range(3):
        lever[a] = poses[source, a, 3] - poses[target, a, 3]
    add_block(carry, POSITION, ROTATION, 1.0, skew(lever))
    return carry


@kernel
def _relative_covariance(covariance: Floats, start: int, by_clone: Floats) -> Floats:
    clone = slice(start, start + 6)  # numba is slow to be handed a slice
    relative = block(covariance, POSE, POSE)
    cross = product(by_clone, block(covariance, clone, POSE))
    add_block(relative, POSE, POSE, -1.0, cross)
    add_block(relative, POSE, POSE, -1.0, transposed(cross))
    add_block(relative, POSE, POSE, 1.0, propagated(by_clone, block(covariance, clone, clone)))
    return relative


@kernel
def _normalised(jacobian: Floats, value: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """L^-1 r, then H P, and the lower half of H P H' + I = L L'. Most of H is zero."""
    count = len(value)
    cross = product(jacobian, covariance)
    of_innovation = diagonal(count, 1.0)
    for i in range(count):
        for k in range(jacobian.shape[1]):
            factor = jacobian[i, k]
            if factor != 0:
                for j in range(i + 1):
                    of_innovation[i, j] += factor * cross[j, k]
    whiten_in_place(of_innovation.copy(), value.reshape(count, 1))
    return value, cross, of_innovation


@kernel
def _relative_jacobian(slots: Ints, by_base: Floats, poses: Floats) -> Floats:
    jacobian = np.zeros((len(slots), CORE + 6 * (len(poses) - 1)))
    for i in range(len(slots)):
        first = CORE + 6 * slots[i]
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            lever_b, lever_c = poses[0, b, 3] - poses[1 + slots[i], b, 3], poses[0, c, 3] - poses[1 + slots[i], c, 3]
            jacobian[i, a], jacobian[i, 3 + a] = by_base[i, a], by_base[i, 3 + a]
            jacobian[i, first + a] = -by_base[i, a]
            jacobian[i, first + 3 + a] = lever_c * by_base[i, b] - lever_b * by_base[i, c] - by_base[i, 3 + a]
    return jacobian


def _read_only(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view
