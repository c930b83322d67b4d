"""The estimator of `auto`: surfels, planes, the IMU and the wheels, tightly coupled in one fixed-lag smoother."""

from functools import partial

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry import landmarks
from planeslam_ros.odometry.degeneracy import PLANAR
from planeslam_ros.odometry.estimator import Estimator, Fix
from planeslam_ros.odometry.filter import MOVING, POSE, information_roots
from planeslam_ros.odometry.local_map import REACH, LocalMap, sample
from planeslam_ros.odometry.outputs import Link
from planeslam_ros.odometry.recovery import Recovery
from planeslam_ros.odometry.registration import Cloud, Registration, align
from planeslam_ros.settings import Settings

ROUNDS = 6
SEARCH_POINTS = 200
LEAST_POINTS = 20  # in a view and in the map, for their overlap to mean something
LOST_DOUBT = np.diag(np.repeat([0.2, 0.06], 3) ** 2)
NOVEL_OVERLAP = 0.6
NOVEL_SUPPORT = 6  # unmatched points that face a free direction
REDESKEW = 0.01  # m by which a better twist must move the points to be worth a second pass


class Smoother(Estimator):
    """Registers each frame against the local map and the planes, and takes only what they can see."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices, settings.odometry.window, landmarks.SLOTS)
        self._map = LocalMap(self.window.size)
        self._landmarks = landmarks.Landmarks(self.filter, self.window.size)
        self._matches: Ints = np.zeros(0, int)
        self._recovery = Recovery()

    def track(self, observation: Observation, planar: bool) -> Fix:
        previous = self.filter.pose
        self.predictor.advance(observation, planar)
        doubt = self.filter.relative_covariance(self.window.oldest_slot)
        view = self.predictor.deskew(observation)
        cloud, labels = sample(view)
        found = self._register(view, cloud, previous, doubt, planar)
        if self._can_match(cloud) and self._recovery.is_stray(found, view.stamp):
            view = observation = observation.emptied()
            cloud, labels = sample(view)
            found = self._align(view, cloud, doubt, planar, None)
        if (twist := self._better_twist(observation, previous, found)) is not None:
            view = self.predictor.deskew(observation, twist)
            cloud, labels = sample(view)
            found = self._align(view, cloud, doubt, planar, found.pose)
        self.predictor.judge(found.pose, found.information, doubt)
        self._update(view, labels, found)
        if found.directions.free[:3].any():
            self.predictor.hold_still()
        if found.directions.free[:3].sum() == 3 - planar:
            self.predictor.slow_down()
        if not len(cloud.points):  # points without any normal are noise, and stay out of the map
            view = view.emptied()
        return Fix(view, found.degeneracy, _is_novel(cloud, found))

    def keep(self, fix: Fix) -> tuple[Link, ...]:
        self._map.add(fix.observation, self.filter.pose, self.window.number + 1, self.filter.anchors)
        links = super().keep(fix)
        self._landmarks.found(fix.observation.facets, self._matches)
        return links

    def _register(self, view: Observation, cloud: Cloud, previous: Pose, doubt: Floats, planar: bool) -> Registration:
        """ICP from the prediction or, without an aid, from the front end's guess; and from elsewhere if that fails."""
        guessed = [] if view.guess is None else [previous @ view.guess.previous_from_base]
        found = self._align(view, cloud, doubt, planar, guessed[0] if guessed and not self.predictor.aid else None)
        if not self._can_match(cloud):
            return found
        if not self._recovery.seems_lost(found):
            return found
        again = partial(self._align, view, cloud.thinned(SEARCH_POINTS), doubt + LOST_DOUBT, planar)
        wide = view.sensor != "depth" and "imu" not in self.predictor.aid
        start = self._recovery.search(found, again, [*guessed, self.filter.pose], view.stamp, wide)
        return found if start is None else self._align(view, cloud, doubt + LOST_DOUBT / 4, planar, start)

    def _can_match(self, cloud: Cloud) -> bool:
        return min(len(cloud.points), len(self._map.surfels)) >= LEAST_POINTS

    def _align(self, view: Observation, cloud: Cloud, doubt: Floats, planar: bool, start: Pose | None) -> Registration:
        reach = REACH[view.sensor]
        reach = min(max(reach, 2 * np.sqrt(doubt.diagonal()[:3].max())), 3 * reach)
        doubt = doubt * PLANAR * PLANAR[:, None] if planar else doubt
        shifts = self._map.shifts(self.filter.anchors)
        return align(cloud, self._map.surfels, self.filter.pose, doubt, reach, planar, ROUNDS, start, shifts)

    def _better_twist(self, observation: Observation, previous: Pose, found: Registration) -> Floats | None:
        """The twist that the registration shows, if no IMU gave one and the sweep is worth deskewing again."""
        if "imu" in self.predictor.aid or self.predictor.seconds <= 0 or not observation.times.any():
            return None
        twist = pose.to_vector(pose.inverse(previous) @ found.pose) / self.predictor.seconds
        change = np.abs(twist - self.predictor.twist()[0]) * np.abs(observation.times).max()
        return twist if max(change[:3].max(), 5.0 * change[3:].max()) > REDESKEW else None

    def _update(self, view: Observation, labels: Ints, found: Registration) -> None:
        """One Kalman update, linearised where ICP ended. A facet on a landmark speaks for its own points."""
        self._matches, jacobians, residuals, slots = self._landmarks.observe(view.facets, found.pose, found.directions)
        loose = np.append(self._matches, -1)[labels[found.points]] < 0
        owners = self._map.owners[found.surfels]
        levers = found.pose[:3, 3] - self.filter.anchors[: self.window.size, :3, 3]
        coupling, gradient = _couple(found.jacobians, found.residuals, owners, loose, levers)
        # However many keyframes own the surfels, the points say six things at most about the base.
        roots = information_roots(coupling[:, POSE])
        whiten = roots / (roots * roots).sum(1)[:, None]
        rows = np.zeros((len(roots) + len(slots), len(self.filter.covariance)))
        rows[: len(roots), : coupling.shape[1]] = whiten @ coupling
        rows[len(roots) :] = self.filter.rows_against(slots, jacobians)
        if len(rows):
            moved = rows[:, POSE] @ pose.difference(found.pose, self.filter.poses[0])
            self.filter.update(rows, moved - np.concatenate((whiten @ gradient, residuals)))


def _is_novel(cloud: Cloud, found: Registration) -> bool:
    """Whether much of the view is new, or some new surface would hold a direction that is now free."""
    if found.overlap < NOVEL_OVERLAP:
        return len(cloud.points) >= NOVEL_SUPPORT
    free = found.directions.free[:3]
    if not free.any():
        return False
    facing = np.abs(cloud.normals @ found.degeneracy.translations.T).max(1) > 0.7
    return bool(np.count_nonzero(facing) >= NOVEL_SUPPORT)


@kernel
def _couple(jacobians: Floats, residuals: Floats, owners: Ints, used: Floats, levers: Floats) -> tuple[Floats, Floats]:
    """J.T times the matches' rows over the base and the window (see `Filter.rows_against`), and times their residuals."""
    coupling, gradient, row = np.zeros((6, MOVING + 6 * len(levers))), np.zeros(6), np.empty(6)
    for i in range(len(residuals)):
        if not used[i]:
            continue
        owner = owners[i]
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            row[a] = jacobians[i, a]
            row[3 + a] = jacobians[i, 3 + a] + levers[owner, b] * jacobians[i, c] - levers[owner, c] * jacobians[i, b]
        for a in range(6):
            gradient[a] += jacobians[i, a] * residuals[i]
            for b in range(6):
                coupling[a, b] += jacobians[i, a] * jacobians[i, b]
                coupling[a, MOVING + 6 * owner + b] -= jacobians[i, a] * row[b]
    return coupling, gradient
