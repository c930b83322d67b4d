"""e-SLAM's localisation: the heading from the walls' axes, the position from one corner (Ismail, 2.5 to 2.8)."""

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.lidar import axes
from planeslam_ros.frontend.lidar.axes import WallQuads
from planeslam_ros.frontend.lidar.corners import Peak, correlate, histogram_peaks, most_significant_corner
from planeslam_ros.frontend.lidar.walls import find_walls
from planeslam_ros.frontend.observation import Guess
from planeslam_ros.frontend.surface import Surface
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets

POSE_NOISE = np.array([0.01, 0.01, 0.003])  # m, m, rad: R of eq. 27, one sigma; about the range noise, at a few metres
ACCELERATION_NOISE = np.array([0.4, 0.4, 1.0])  # m/s and rad/s after a second: Q of eq. 28, for an indoor robot
START_SPEED_SIGMA = 1.0  # m/s and rad/s, since tracking may start at a walking pace
# This is alpha_1 of eq. 32. A wider search costs more, and a narrower one loses sudden turns.
MAX_HEADING_ERROR = math.radians(12)
SEARCH_SIGMAS = 3  # of the prediction, for r_s of eq. 35: 99.7% of a normal error
MIN_SEARCH_RADIUS, MAX_SEARCH_RADIUS = 0.1, 0.5  # m; less loses the wall to noise, and more takes another for it
MIN_SQUARE_SHARE = 0.2  # of the wall mesh that is X or Y walls; with less, the axes are wrong and are found anew
MAX_GAP_SECONDS = 2.0  # between two sweeps with walls; after longer the prediction is useless, and tracking starts anew
UNSEEN_SIGMA = 1e3  # m or rad, of a coordinate that was not measured: large enough to give it no weight


class KalmanPredictor:
    """The constant-velocity Kalman filter of x, y and heading (eq. 26 to 31). The heading counts on past a turn."""

    def __init__(self, start: Floats) -> None:
        self.state = np.r_[start, np.zeros(3)]
        self.covariance = np.diag(np.r_[POSE_NOISE, np.full(3, START_SPEED_SIGMA)] ** 2)

    def predict(self, seconds: float) -> None:
        """The prediction step (eq. 28 and 30)."""
        transition = np.kron([[1.0, seconds], [0.0, 1.0]], np.eye(3))
        process_noise = [[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]]
        self.state = transition @ self.state
        self.covariance = transition @ self.covariance @ transition.T + np.kron(
            process_noise, np.diag(ACCELERATION_NOISE**2)
        )

    def update(self, measured: Floats, seen: Bools) -> None:
        """The measurement update, by the parts of a pose that were seen (eq. 27, 29 and 31)."""
        jacobian = np.eye(3, 6)[seen]
        innovation_covariance = jacobian @ self.covariance @ jacobian.T + np.diag(POSE_NOISE[seen] ** 2)
        gain = self.covariance @ jacobian.T @ np.linalg.inv(innovation_covariance)
        self.state = self.state + gain @ (measured[seen] - jacobian @ self.state)
        self.covariance = (np.eye(6) - gain @ jacobian) @ self.covariance


@dataclass(frozen=True, eq=False)
class _View:
    """The last sweep that showed walls, in the walls' axes. `place` is where the lidar stood."""

    stamp: float
    place: Floats
    mesh: WallQuads
    peaks: tuple[list[Peak], list[Peak]]


class CornerTracker:
    """Follows the most significant corner from sweep to sweep. The floor is taken to be level.

    Attributes:
        corner: (3,) that corner in the base's frame, at the lidar's height; None while there is none.
        corner_is_real: whether its two walls meet there.
    """

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self.corner: Floats | None = None
        self.corner_is_real = False
        self._view: _View | None = None
        self._predictor = KalmanPredictor(np.zeros(3))
        self._tilt = np.eye(3)  # from the base's axes to level ones
        self._stamp = -math.inf
        self._walls_from_base = np.eye(4)

    def track(self, surface: Surface, stamp: float, base_from_sensor: Pose) -> tuple[Surface, Guess | None]:
        """The wall mesh of a sweep, and the motion since the last. There is no guess where tracking starts."""
        labels = find_walls(surface, self._tilt[2] @ base_from_sensor[:3, :3])
        walls = surface.only((labels >= 0).reshape(surface.noise.shape))
        seconds = stamp - self._stamp
        self._stamp = stamp
        if self._view is None or seconds <= 0 or stamp - self._view.stamp > MAX_GAP_SECONDS:
            self._predictor = KalmanPredictor(np.zeros(3))
            self._tilt = np.eye(3)
            self._begin(self._level_mesh(surface, labels, base_from_sensor), base_from_sensor)
            return walls, None

        self._predictor.predict(seconds)
        level = self._level_mesh(surface, labels, base_from_sensor)
        measured = self._predictor.state[:3].copy()
        seen = np.zeros(3, bool)
        attitude = self._attitude(level, self._view.mesh)
        if attitude is not None:
            heading, mesh = attitude
            measured[2] = heading
            seen[2] = True
            peaks = (histogram_peaks(mesh, 0), histogram_peaks(mesh, 1))
            for axis in (0, 1):
                step = self._step(self._view, mesh, peaks[axis], axis)
                if step is not None:
                    measured[axis] = self._view.place[axis] + step
                    seen[axis] = True
            self._view = _View(stamp, measured[:2], mesh, peaks)
        self._predictor.update(measured, seen)

        guess = self._guess(measured, seen, base_from_sensor)
        if attitude is None:
            self._warn_lost("no walls at right angles are in sight")
            self.corner = None
            if len(level.points):
                self._begin(level, base_from_sensor)
        return walls, guess

    def _begin(self, level: WallQuads, base_from_sensor: Pose) -> None:
        """Lay the base pose frame along these walls (2.3)."""
        self._view = self.corner = None
        if not len(level.points):
            self._warn_lost("no walls are in sight")
            return
        heading, mesh = self._squared(level, axes.initial_heading(level))
        velocity = axes.about_z(heading - self._predictor.state[2]) @ self._predictor.state[3:]
        self._predictor.state = np.r_[0.0, 0.0, heading, velocity]
        self._view = _View(self._stamp, np.zeros(2), mesh, (histogram_peaks(mesh, 0), histogram_peaks(mesh, 1)))
        self._set_pose(self._predictor.state[:3], base_from_sensor)

    def _level_mesh(self, surface: Surface, labels: Ints, base_from_sensor: Pose) -> WallQuads:
        """The wall quads in level axes, deskewed with the predicted velocity."""
        kept = labels >= 0
        state = self._predictor.state
        points = surface.points.reshape(-1, 3)[kept] @ (self._tilt @ base_from_sensor[:3, :3]).T
        times = surface.times.reshape(-1)[kept]
        # Horizontal positions are complex numbers, so that a product turns them.
        velocity = complex(*state[3:5]) * np.exp(-1j * state[2])
        places = (points[:, 0] + 1j * points[:, 1]) * np.exp(1j * state[5] * times) + velocity * times
        points = np.c_[places.real, places.imag, points[:, 2]].astype(np.float32)
        return WallQuads(points, labels[kept], Facets.fit(points, labels[kept], np.zeros_like(times), np.zeros(3)))

    def _attitude(self, level: WallQuads, last: WallQuads) -> tuple[float, WallQuads] | None:
        """The heading, and the mesh in the walls' axes (2.7). None if too little of it is X or Y walls."""
        if not len(level.points):
            return None
        predicted = float(self._predictor.state[2])
        heading = axes.search_heading(level, predicted, MAX_HEADING_ERROR)
        heading = predicted if heading is None else heading
        if axes.square_share(level, heading) > MIN_SQUARE_SHARE:
            return self._squared(level, heading)
        if axes.square_share(last, 0.0) < 1 - MIN_SQUARE_SHARE:
            return None  # walls at another angle have been coming into sight: a wing that stands askew
        # The walls went askew at once, so the lidar turned. Of the box's four headings, the nearest is taken.
        self._warn_lost("the lidar turned faster than was predicted")
        return self._squared(level, predicted + math.remainder(axes.initial_heading(level) - predicted, math.pi / 2))

    def _squared(self, level: WallQuads, heading: float) -> tuple[float, WallQuads]:
        """Refine a heading, and the tilt, by the walls' average normals."""
        rotation = axes.about_z(heading)
        rotation = axes.square_up(level.turned(rotation).facets) @ rotation
        walls_from_base = rotation @ self._tilt
        heading += math.remainder(pose.yaw_of(walls_from_base) - heading, math.tau)
        self._tilt = axes.about_z(-heading) @ walls_from_base
        return heading, level.turned(rotation)

    def _step(self, last: _View, mesh: WallQuads, peaks: list[Peak], axis: int) -> float | None:
        """How far the lidar moved along one axis (2.8).

        A corner's two coordinates come from two walls, so each is followed alone, and a corridor keeps one. Steps
        between sightings of one wall add up to the distance from it; another wall takes over as in eq. 37.
        """
        predicted = self._predictor.state[:2] - last.place
        sigma = math.sqrt(self._predictor.covariance[axis, axis])
        radius = float(np.clip(SEARCH_SIGMAS * sigma, MIN_SEARCH_RADIUS, MAX_SEARCH_RADIUS))
        before = last.peaks[axis]
        old_corner_now = ((old, new) for old in before[:1] for new in peaks)  # eq. 34 and 35
        new_corner_before = ((old, new) for new in peaks[:1] for old in before)  # eq. 36
        for old, new in (*old_corner_now, *new_corner_before):
            if abs(old.position - new.position - predicted[axis]) < radius and old.position * new.position > 0:
                return old.position - new.position
        step = correlate(last.mesh, mesh, axis, predicted)
        self._warn_lost("the corner is lost" if step is None else "the corner was lost and the top views were matched")
        return step

    def _guess(self, measured: Floats, seen: Bools, base_from_sensor: Pose) -> Guess:
        previous = self._walls_from_base
        self._set_pose(measured, base_from_sensor)
        x, y, heading = np.where(seen, POSE_NOISE, UNSEEN_SIGMA)
        sigmas = np.array([x, y, POSE_NOISE[0], POSE_NOISE[2], POSE_NOISE[2], heading])
        to_base = pose.turn_axes(self._walls_from_base[:3, :3].T)
        return Guess(pose.inverse(previous) @ self._walls_from_base, to_base * sigmas**2 @ to_base.T)

    def _set_pose(self, measured: Floats, base_from_sensor: Pose) -> None:
        """Note the base's pose and the corner, from the lidar's x, y and heading."""
        rotation = axes.about_z(measured[2]) @ self._tilt
        lever = base_from_sensor[:3, 3]
        self._walls_from_base = pose.make(rotation, np.r_[measured[:2] - rotation[:2] @ lever, 0.0])
        corner = most_significant_corner(*self._view.peaks) if self._view else None
        self.corner = None if corner is None else np.r_[corner.position, 0.0] @ rotation + lever
        self.corner_is_real = corner is not None and corner.real

    def _warn_lost(self, cause: str) -> None:
        self._notices.warn("corner lost", f"e-slam: {cause}, so the position may have slipped; try --method auto")
