"""An error-state Kalman filter over the moving base and a set of anchors.

An anchor is a pose that stands still in the world: an earlier keyframe, or a plane. Anchors stay in the state, so
whatever is learnt now also corrects them. That makes the filter a fixed-lag smoother, and keeps it honest: a
measurement against the map fixes the base relative to an anchor, never in the world.
"""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.geometry.rotation_kernels import nudge_in_place
from planeslam_ros.inertial.preintegration import Preintegrated

# The state's errors. Those of the motion are along the world's fixed axes, those of the IMU along the base's.
POSE, POSITION, ROTATION = slice(0, 6), slice(0, 3), slice(3, 6)
TWIST, VELOCITY, SPIN = slice(6, 12), slice(6, 9), slice(9, 12)
GRAVITY, WHEEL_SCALE = slice(12, 15), 15
IMU, BIASES, IMU_TURN, IMU_SCALES, IMU_DELAY = slice(16, 32), slice(16, 22), slice(22, 25), slice(25, 31), 31
MOVING = 32

SHORTEST_STEP = 0.02  # s; frames that are stamped closer than this came in a burst, and tell no speed
START_SIGMAS = np.zeros(MOVING)
START_SIGMAS[VELOCITY], START_SIGMAS[SPIN], START_SIGMAS[WHEEL_SCALE] = 1.0, 0.5, 0.02
START_SIGMAS[BIASES] = np.repeat([0.02, 0.1], 3)
START_SIGMAS[IMU_TURN], START_SIGMAS[IMU_SCALES], START_SIGMAS[IMU_DELAY] = 0.02, 0.01, 0.02
_IDENTITY, _EYE = np.eye(MOVING), np.eye(3)


class Filter:
    """The estimate and its covariance.

    Attributes:
        poses: (1 + anchors, 4, 4) the base's pose in the world, then the anchors'.
        state: (MOVING,) the rest, by the slices above. With an IMU, VELOCITY is that of the IMU itself.
        previous_slot: the anchor, after those asked for, that holds the previous frame's pose.
    """

    def __init__(self, anchors: int) -> None:
        self.previous_slot = anchors
        anchors += 1
        self.poses = np.tile(np.eye(4), (1 + anchors, 1, 1))
        self.state = np.zeros(MOVING)
        self.state[WHEEL_SCALE] = 1.0
        self.covariance = np.diag(np.append(START_SIGMAS**2, np.zeros(6 * anchors)))

    @property
    def pose(self) -> Pose:
        """A copy of `world_from_base`."""
        return self.poses[0].copy()

    @property
    def anchors(self) -> Floats:
        """`world_from_anchor` of every slot."""
        return self.poses[1:]

    @property
    def step(self) -> Pose:
        """`previous_from_base`. The previous frame's pose is an anchor, so a correction of the past is no step."""
        return pose.inverse(self.anchors[self.previous_slot]) @ self.poses[0]

    def coast(self, seconds: float, noise_density: Floats) -> None:
        """Go on at constant velocity. `noise_density` is (6,), of the accelerations that this leaves out."""
        self.poses[0] = pose.nudged(self.poses[0], self.state[TWIST] * seconds)
        transition, noise = _IDENTITY.copy(), np.zeros((MOVING, MOVING))
        transition[POSE, TWIST] = seconds * np.eye(6)
        density = np.diag(noise_density**2)
        noise[POSE, POSE], noise[TWIST, TWIST] = density * seconds**3 / 3, density * seconds
        noise[POSE, TWIST] = noise[TWIST, POSE] = density * seconds**2 / 2
        self._propagate(transition, noise)

    def advance(self, motion: Pose, covariance: Floats, seconds: float, scaled: bool = False) -> None:
        """Move by `previous_from_base`, whose covariance is in body axes. `scaled` applies the wheels' scale."""
        rotation, seconds = self.poses[0, :3, :3].copy(), max(seconds, SHORTEST_STEP)
        travel = rotation @ motion[:3, 3]
        shift = travel * self.state[WHEEL_SCALE] if scaled else travel
        self.poses[0] = pose.make(rotation @ motion[:3, :3], self.poses[0, :3, 3] + shift)
        self.state[VELOCITY], self.state[SPIN] = shift / seconds, rotation @ pose.log(motion[:3, :3]) / seconds
        transition = _IDENTITY.copy()
        transition[POSITION, ROTATION], transition[TWIST, TWIST] = -pose.skew(shift), 0.0
        transition[POSITION, WHEEL_SCALE] = travel * scaled
        spread = np.zeros((MOVING, 6))
        spread[POSE] = pose.turn_axes(self.poses[0, :3, :3])
        spread[TWIST] = spread[POSE] / seconds
        self._propagate(transition, spread @ covariance @ spread.T)

    def integrate(self, felt: Preintegrated, by_calibration: Floats, lever: Floats, bias_walk: Floats) -> None:
        """Move as the IMU felt. It sits at `lever` on the base.

        `by_calibration` is the change of `felt` with each state of IMU; `bias_walk` is (6,), gyro first.
        """
        rotation, seconds, state = self.poses[0, :3, :3].copy(), felt.seconds, self.state
        swung = felt.rotation @ lever
        shift, boost = rotation @ (felt.position + lever - swung), rotation @ felt.velocity
        self.poses[0, :3, 3] += shift + (state[VELOCITY] + state[GRAVITY] * (seconds / 2)) * seconds
        self.poses[0, :3, :3] = rotation @ felt.rotation
        state[VELOCITY] += boost + state[GRAVITY] * seconds
        to_world = np.zeros((9, 9))
        to_world[POSITION, POSITION] = to_world[ROTATION, ROTATION] = to_world[VELOCITY, VELOCITY] = rotation
        to_world[POSITION, ROTATION] = rotation @ pose.skew(swung)
        transition, noise = _IDENTITY.copy(), np.zeros((MOVING, MOVING))
        transition[POSITION, ROTATION], transition[VELOCITY, ROTATION] = pose.skew(-shift), pose.skew(-boost)
        transition[POSITION, VELOCITY] = transition[VELOCITY, GRAVITY] = seconds * _EYE
        transition[POSITION, GRAVITY] = seconds**2 / 2 * _EYE
        transition[:9, IMU] = to_world @ by_calibration
        noise[:9, :9] = to_world @ felt.covariance @ to_world.T
        noise[BIASES, BIASES] = np.diag(bias_walk**2 * seconds)
        self._propagate(transition, noise)

    def _propagate(self, transition: Floats, noise: Floats) -> None:
        rows = transition @ self.covariance[:MOVING]
        corner = rows[:, :MOVING] @ transition.T + noise
        rows[:, :MOVING] = (corner + corner.T) / 2
        self.covariance[:MOVING], self.covariance[:, :MOVING] = rows, rows.T

    def assume(self, part: slice, value: Floats, covariance: Floats) -> None:
        """Set a part of the state afresh, unrelated to the rest."""
        self.state[part] = value
        self.covariance[part] = self.covariance[:, part] = 0.0
        self.covariance[part, part] = covariance

    def place(self, slot: int, world_from_anchor: Pose, covariance: Floats | float = 0.0) -> None:
        """Put an anchor, whose pose was found from the base's, into a slot; what was there is forgotten."""
        block, carry = self.block(slot), pose.rigid_step(self.poses[0, :3, 3], world_from_anchor[:3, 3])
        self.anchors[slot] = world_from_anchor
        rows = carry @ self.covariance[POSE]
        self.covariance[block], self.covariance[:, block] = rows, rows.T
        self.covariance[block, block] = rows[:, POSE] @ carry.T + covariance

    @staticmethod
    def block(slot: int) -> slice:
        """Where an anchor's errors stand in the state."""
        return slice(MOVING + 6 * slot, MOVING + 6 * slot + 6)

    def relative_covariance(self, slot: int) -> Floats:
        """The 6x6 covariance of the base's pose, in fixed axes, were this anchor known exactly."""
        block, carry = self.block(slot), pose.rigid_step(self.anchors[slot, :3, 3], self.poses[0, :3, 3])
        cross = self.covariance[POSE, block] @ carry.T
        return self.covariance[POSE, POSE] - cross - cross.T + carry @ self.covariance[block, block] @ carry.T

    def rows_against(self, slots: Ints, jacobians: Floats) -> Floats:
        """Rows over the whole state, for (N, 6) rows over the base's pose that each measure it against one anchor."""
        rows = np.zeros((len(slots), len(self.covariance)))
        rows[:, POSE] = jacobians
        x, y, z = (self.poses[0, :3, 3] - self.anchors[slots, :3, 3]).T
        a, b, c, d, e, f = jacobians.T
        opposite = np.array((a, b, c, d + y * c - z * b, e + z * a - x * c, f + x * b - y * a))
        rows[np.arange(len(slots)), MOVING + 6 * slots + np.arange(6)[:, None]] = -opposite
        return rows

    def surprise(self, rows: Floats, innovations: Floats) -> float:
        """The chi-squared of a measurement, as `update` takes it."""
        return float(innovations @ np.linalg.solve(rows @ self.covariance @ rows.T + np.eye(len(rows)), innovations))

    def update(self, rows: Floats, innovations: Floats, gate: float = np.inf) -> bool:
        """Learn that `rows @ error` is `innovations`, each with unit noise; unless chi-squared exceeds the gate.

        Rows may be shorter than the state.
        """
        cross = rows @ self.covariance[: rows.shape[1]]
        whiten = np.linalg.inv(np.linalg.cholesky(cross[:, : rows.shape[1]] @ rows.T + np.eye(len(rows))))
        surprise = whiten @ innovations
        if not surprise @ surprise <= gate:
            return False
        gain = whiten @ cross
        self.covariance -= gain.T.copy() @ gain
        step = surprise @ gain
        self.state[6:] += step[6:MOVING]
        nudge_in_place(self.poses, np.concatenate((step[POSE], step[MOVING:])).reshape(-1, 6))
        return True

    def observe_pose(self, world_from_base: Pose, information: Floats, slot: int) -> None:
        """Learn the base's pose as measured against one anchor. The information, in fixed axes, may lack directions."""
        roots = information_roots(information)
        if len(roots):
            rows = self.rows_against(np.full(len(roots), slot), roots)
            self.update(rows, roots @ pose.difference(world_from_base, self.poses[0]))


def information_roots(information: Floats) -> Floats:
    """Rows R with R.T @ R equal to the information, one for each direction that it holds."""
    strengths, axes = np.linalg.eigh(information)
    held = strengths > max(1e-11 * strengths[-1], 1e-6)
    return (axes[:, held] * np.sqrt(strengths[held])).T
