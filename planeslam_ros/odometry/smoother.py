"""The estimator of `auto`: surfels, planes, the IMU and the wheels, tightly coupled in one fixed-lag smoother."""

from functools import partial

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.odometry import landmarks
from planeslam_ros.odometry.degeneracy import PLANAR
from planeslam_ros.odometry.estimator import Estimator, Fix
from planeslam_ros.odometry.filter import MOVING, POSE, SHORTEST_STEP, information_roots
from planeslam_ros.odometry.local_map import REACH, WIDE_AREA, LocalMap, sample
from planeslam_ros.odometry.outputs import Link
from planeslam_ros.odometry.recovery import Recovery
from planeslam_ros.odometry.registration import Cloud, Registration, align
from planeslam_ros.settings import Settings

ROUNDS = 6
LEAST_POINTS = 20  # in a view and in the map, for their overlap to mean something
SEARCH_POINTS = 200
LOST_DOUBT = np.diag(np.repeat([0.2, 0.06], 3) ** 2)
GUESSWORK = 0.05**2 * np.eye(6)  # m^2 and rad^2; a surer guess than this counts for more than the prediction
DRAGGED = 12.0  # chi-squared of the points against a trusted IMU, beyond which some of them may be walking
WARY = 0.5  # s for which they are then not heard, for now and then a walker seems to stand
DISPUTE = 0.15  # s
INDEPENDENT = 0.1  # s between frames whose errors are unrelated
REDESKEW = 0.01  # m by which the twist that ICP shows must move a point to be worth deskewing again
LEVERS = np.repeat([1.0, 5.0], 3)  # m that a usual point moves by a metre, and by a radian
NOVEL_OVERLAP = 0.6
NOVEL_SUPPORT = 6  # points that face a free direction


class Smoother(Estimator):
    """Registers each frame against the local map and the planes, and takes only what they can see."""

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        super().__init__(settings, history, notices, settings.odometry.window, landmarks.SLOTS)
        self._map = LocalMap(self.window.size)
        self._landmarks = landmarks.Landmarks(self.filter, self.window.size)
        self._recovery = Recovery()
        self._matches: Ints = np.zeros(0, int)
        self._doubt, self._planar = np.zeros((6, 6)), False
        self._dragged_at, self._disputed = -np.inf, 0.0

    def track(self, observation: Observation, planar: bool) -> Fix:
        previous = self.filter.pose
        self.predictor.advance(observation, planar)
        self._doubt, self._planar = self.filter.relative_covariance(self.window.oldest_slot), planar
        view, found = self._register(observation, previous)
        novel = _is_novel(found)
        found = self._without_movers(view, found)
        self.predictor.judge(found.pose, found.information, self._doubt)
        self._update(view, found)
        self.predictor.settle(found.degeneracy)
        return Fix(view, found.degeneracy, novel)

    def keep(self, fix: Fix) -> tuple[Link, ...]:
        self._map.add(fix.observation, self.filter.pose, self.window.number + 1, self.filter.anchors)
        links = super().keep(fix)
        self._landmarks.found(fix.observation.facets, self._matches)
        return links

    def _register(self, observation: Observation, previous: Pose) -> tuple[Observation, Registration]:
        """The deskewed view and where it fits. ICP starts at the prediction or, unaided, at the front end's guess."""
        view, twist = self.predictor.deskew(observation), self.predictor.twist()[0]
        cloud, guessed = sample(view), self._guessed(view, previous)
        found = self._align(view, cloud, start=None if self.predictor.aid else guessed)
        comparable = min(len(cloud.points), len(self._map.surfels)) >= LEAST_POINTS
        if comparable and self._recovery.seems_lost(found):
            plain = view if self.predictor.trusts_imu else observation  # a wrong motion also deskews wrongly
            if (better := self._search(plain, found, guessed)) is not None:
                view, found, twist = plain, better, np.zeros(6)
        if not len(cloud.points) or (comparable and self._recovery.is_stray(found, view.stamp)):
            view = view.emptied()
            return view, self._align(view, sample(view))
        if not self.predictor.trusts_imu and self.predictor.seconds >= SHORTEST_STEP:
            seen = pose.to_vector(pose.inverse(previous) @ found.pose) / self.predictor.seconds
            if (np.abs(seen - twist) * LEVERS).max() * np.abs(observation.times).max() > REDESKEW:
                view = self.predictor.deskew(observation, seen)
                found = self._align(view, sample(view), start=found.pose)
        return view, found

    def _guessed(self, view: Observation, previous: Pose) -> Pose | None:
        """Where the front end guesses the base to be, as far as it could see; else where it is predicted."""
        if view.guess is None:
            return None
        predicted, axes = self.filter.pose, pose.turn_axes(previous[:3, :3])
        miss = pose.difference(previous @ view.guess.previous_from_base, predicted)
        return pose.nudged(
            predicted, GUESSWORK @ np.linalg.solve(GUESSWORK + axes @ view.guess.covariance @ axes.T, miss)
        )

    def _align(
        self, view: Observation, cloud: Cloud, more: Floats | float = 0.0, start: Pose | None = None
    ) -> Registration:
        """`more` is added to the prediction's covariance."""
        doubt, reach = (self._doubt + more) * (PLANAR * PLANAR[:, None] if self._planar else 1.0), REACH[view.sensor]
        reach = min(max(reach, 2 * np.sqrt(doubt.diagonal()[:3].max(initial=0.0))), 3 * reach)
        shifts = self._map.shifts(self.filter.anchors)
        return align(cloud, self._map.surfels, self.filter.pose, doubt, reach, self._planar, ROUNDS, start, shifts)

    def _search(self, view: Observation, found: Registration, guessed: Pose | None) -> Registration | None:
        cloud, starts = sample(view), [start for start in (guessed, self.filter.pose) if start is not None]
        few = cloud[np.arange(0, len(cloud.points), 1 + len(cloud.points) // SEARCH_POINTS)]
        wide = view.sensor != "depth" and not self.predictor.trusts_imu
        again = partial(self._align, view, few, LOST_DOUBT)
        start = self._recovery.search(found, again, starts, view.stamp, wide, aided=bool(self.predictor.aid))
        return None if start is None else self._align(view, cloud, LOST_DOUBT / 4, start)

    def _without_movers(self, view: Observation, found: Registration) -> Registration:
        """If the points contradict a trusted IMU but the wide planes among them do not, someone is walking by."""
        if not self.predictor.trusts_imu:
            return found
        if dragged := self._surprise(found) > DRAGGED:
            self._dragged_at = view.stamp
        if view.stamp - self._dragged_at < WARY:
            wide = np.append(view.facets.areas >= WIDE_AREA, False)[found.cloud.labels]
            steady = self._align(view, found.cloud[wide])
            if steady.inliers.sum() >= LEAST_POINTS and self._surprise(steady) < DRAGGED:
                found, dragged = steady, False
        # With no plane on its side a proven IMU is still believed for a moment, but then the points prevail.
        self._disputed = self._disputed + self.predictor.seconds if dragged and self.predictor.imu.proven else 0.0
        return self._align(view, found.cloud[np.zeros(0, int)]) if 0 < self._disputed < DISPUTE else found

    def _surprise(self, found: Registration) -> float:
        rows, residuals = self._point_rows(found, np.ones(len(found.points), bool))
        return self.filter.surprise(rows, rows[:, POSE] @ pose.difference(found.pose, self.filter.poses[0]) - residuals)

    def _update(self, view: Observation, found: Registration) -> None:
        """One Kalman update, linearised where ICP ended. A facet on a landmark speaks for its own points."""
        self._matches, plane_rows, plane_misses = self._landmarks.observe(view.facets, found.pose, found.directions)
        rows, misses = self._point_rows(found, np.append(self._matches, -1)[found.cloud.labels[found.points]] < 0)
        # Frames in quick succession share their errors: a faster sensor does not know more.
        share = np.sqrt(min(self.predictor.seconds / INDEPENDENT, 1.0)) or 1.0
        rows, misses = share * np.concatenate((rows, plane_rows)), share * np.concatenate((misses, plane_misses))
        if len(rows):
            self.filter.update(rows, rows[:, POSE] @ pose.difference(found.pose, self.filter.poses[0]) - misses)

    def _point_rows(self, found: Registration, used: Bools) -> tuple[Floats, Floats]:
        """However many keyframes own the surfels, the points say six things at most: as rows and residuals."""
        levers = found.pose[:3, 3] - self.filter.anchors[:, :3, 3]
        coupling, gradient = _couple(found.jacobians, found.residuals, self._map.owners[found.surfels], used, levers)
        roots = information_roots(coupling[:, POSE])
        whiten = roots / (roots * roots).sum(1)[:, None]
        return whiten @ coupling, whiten @ gradient


def _is_novel(found: Registration) -> bool:
    """Whether much of the view is new, or some new surface would hold a direction that is now free."""
    if found.overlap < NOVEL_OVERLAP:
        return len(found.cloud.points) >= NOVEL_SUPPORT
    if not found.directions.free[:3].any():
        return False
    facing = np.abs(found.cloud.normals @ found.degeneracy.translations.T).max(1) > np.sqrt(0.5)
    return bool(np.count_nonzero(facing) >= NOVEL_SUPPORT)


@kernel
def _couple(jacobians: Floats, residuals: Floats, owners: Ints, used: Bools, levers: Floats) -> tuple[Floats, Floats]:
    """J.T times the matches' rows over the state (see `Filter.rows_against`), and times their residuals."""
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
