"""Point-to-plane ICP that leaves alone the directions which it cannot see."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints, Pose
from planeslam_ros.odometry.degeneracy import Directions, analyse
from planeslam_ros.odometry.outputs import Degeneracy
from planeslam_ros.odometry.surfels import Surfels, as_rows

CORRELATED_POINTS = 25.0  # so many points share one error
INLIER_SIGMAS = 2.5
NORMAL_NOISE = 0.05  # rad; it makes a match with a far surfel less sure
LOCAL_SLACK = 0.4  # the cosine that noise alone gives a point's own normal
USUAL_NOISE = 0.015  # m, for points that come without theirs
REWEIGHTINGS = 3  # a round
NARROWING = 0.2  # of the variance allowed for a wrong start, at each reweighting
SETTLED = 0.1  # a step of this share of the hash's cell would find the same matches again
_LOOSE = np.diag(np.repeat([0.05, 0.02], 3) ** 2)


@dataclass(frozen=True, eq=False)
class Cloud:
    """The points to be registered, with the columns of an Observation.

    Attributes:
        slack: see `degeneracy.analyse`.
        weights: from 0 to 1, how much each point is heard.
    """

    points: Floats
    normals: Floats
    noise: Floats
    labels: Ints
    slack: Floats
    weights: Floats

    def __getitem__(self, which: Ints | Bools) -> "Cloud":
        which = np.flatnonzero(which) if which.dtype == bool else which
        points, normals = self.points.take(which, 0), self.normals.take(which, 0)
        return Cloud(points, normals, self.noise[which], self.labels[which], self.slack[which], self.weights[which])


@dataclass(frozen=True, eq=False)
class Registration:
    """Where the points fit, and the matches at that pose: one row each, whitened, for steps in fixed axes.

    Attributes:
        points, surfels: (M,) the indices of each match, into the cloud and into the target.
        inliers: (M,) from 0 to 1.
    """

    cloud: Cloud
    pose: Pose
    directions: Directions
    points: Ints
    surfels: Ints
    jacobians: Floats
    residuals: Floats
    inliers: Floats

    @cached_property
    def overlap(self) -> float:
        """The share of the points that fit, with facets counted twice: a passer-by is seldom one."""
        fitting, on_facet = self.inliers > 0.25, self.cloud.labels >= 0
        shares = [np.count_nonzero(fitting) / max(len(on_facet), 1)]
        if (count := np.count_nonzero(on_facet)) >= len(on_facet) / 10 > 0:
            shares.append(np.count_nonzero(fitting & on_facet[self.points]) / count)
        return sum(shares) / len(shares)

    @property
    def information(self) -> Floats:
        """6x6 in fixed axes; zero along the free directions."""
        return self.jacobians.T @ self.jacobians

    @cached_property
    def degeneracy(self) -> Degeneracy:
        """The free directions in the base's frame."""
        return self.directions.degeneracy(self.pose[:3, :3])


def register(points: Floats, normals: Floats, target: Surfels, start: Pose, reach: float, planar: bool) -> Registration:
    """Lay points on a target from a start that is wrong by at most about `reach` metres."""
    ones = np.ones(len(points), np.float32)
    cloud = Cloud(as_rows(points), as_rows(normals), USUAL_NOISE * ones, -ones.astype(int), LOCAL_SLACK * ones, ones)
    doubt = np.diag(np.repeat([reach / 2, reach / 8], 3) ** 2)
    return align(cloud, target, start, doubt, reach, planar, rounds=15)


def align(
    cloud: Cloud,
    target: Surfels,
    expected: Pose,
    doubt: Floats,
    reach: float,
    planar: bool,
    rounds: int,
    start: Pose | None = None,
    shifts: tuple[Ints, Floats] | None = None,
) -> Registration:
    """ICP, robust to outliers. Along free directions the result stays at `expected`.

    Args:
        doubt: the 6x6 covariance of the start. It sets how large a residual can still be an inlier at first.
        start: where to begin, if not at `expected`.
        shifts: each surfel's owner, and the (K, 4, 4) motion of each owner since the target was built.
    """
    owners, motions = shifts or (np.zeros(len(target), np.int32), np.eye(4)[None])
    pull = np.linalg.inv(doubt + _LOOSE)  # far looser than the doubt: the points alone decide what they can see
    found = np.array(expected if start is None else start)
    for round_ in range(rounds):
        nearest = target.nearest(cloud.points, cloud.normals, found, reach)
        matched = np.flatnonzero(nearest >= 0)
        surfels = nearest[matched]
        source, mapped = (cloud.points, cloud.normals, cloud.noise, matched), (target.points, target.normals, surfels)
        jacobians, residuals, variances, arms, own = _pairs(*source, *mapped, owners, motions, found)
        allowance = (jacobians @ doubt * jacobians).sum(1) * NARROWING**round_
        inliers = _inliers(residuals, variances + allowance)
        directions, jacobians = analyse(jacobians, arms, own, cloud.slack[matched], inliers, planar)
        strengths = cloud.weights[matched] / variances
        held, step = pull @ directions.unseen_part(pose.difference(found, expected)), np.zeros(6)
        for reweighting in range(REWEIGHTINGS):
            information, gradient = _normal_equations(
                jacobians, residuals, strengths, variances + allowance * NARROWING**reweighting, step
            )
            step = np.linalg.solve(information + pull, -gradient - held)
        found, residuals = pose.nudged(found, step), residuals + jacobians @ step
        lever = np.sqrt((arms * arms).sum() / max(len(arms), 1))
        if max(np.abs(step[:3]).max(), np.abs(step[3:]).max() * lever) < SETTLED * min(target.cell, reach):
            break
    inliers = _inliers(residuals, variances)
    roots = np.sqrt(inliers * strengths / CORRELATED_POINTS)
    return Registration(
        cloud, found, directions, matched, surfels, jacobians * roots[:, None], residuals * roots, inliers
    )


def _inliers(residuals: Floats, variances: Floats) -> Floats:
    """Geman and McClure's weights."""
    return (1 + residuals**2 / (INLIER_SIGMAS**2 * variances)) ** -2


@kernel
def _normal_equations(
    jacobians: Floats, residuals: Floats, strengths: Floats, variances: Floats, step: Floats
) -> tuple[Floats, Floats]:
    """With the weights of `_inliers` for the residuals after a step."""
    information, gradient = np.zeros((6, 6)), np.zeros(6)
    for i in range(len(residuals)):
        left = residuals[i]
        for a in range(6):
            left += jacobians[i, a] * step[a]
        outlying = 1 + left * left / (INLIER_SIGMAS**2 * variances[i])
        weight = strengths[i] / (outlying * outlying)
        for a in range(6):
            gradient[a] += weight * jacobians[i, a] * residuals[i]
            for b in range(6):
                information[a, b] += weight * jacobians[i, a] * jacobians[i, b]
    return information, gradient


@kernel
def _pairs(
    points: Floats,
    normals: Floats,
    noise: Floats,
    matched: Ints,
    targets: Floats,
    target_normals: Floats,
    surfels: Ints,
    owners: Ints,
    motions: Floats,
    placed: Pose,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Each match's Jacobian, residual and variance, and the point's arm and own normal in the map's axes."""
    count = len(matched)
    jacobians, residuals, variances = np.empty((count, 6)), np.zeros(count), np.empty(count)
    arms, own = np.zeros((count, 3)), np.zeros((count, 3))
    for m in range(count):
        i, j, owner = matched[m], surfels[m], owners[surfels[m]]
        apart = 0.0
        for a in range(3):
            gap, normal = placed[a, 3] - motions[owner, a, 3], 0.0
            for b in range(3):
                arms[m, a] += placed[a, b] * points[i, b]
                own[m, a] += placed[a, b] * normals[i, b]
                gap -= motions[owner, a, b] * targets[j, b]
                normal += motions[owner, a, b] * target_normals[j, b]
            gap += arms[m, a]
            jacobians[m, a] = normal
            residuals[m] += gap * (normal + own[m, a]) / 2  # the mean of both normals also fits a curved surface
            apart += gap * gap
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            jacobians[m, 3 + a] = arms[m, b] * jacobians[m, c] - arms[m, c] * jacobians[m, b]
        variances[m] = noise[i] ** 2 + NORMAL_NOISE**2 * apart
    return jacobians, residuals, variances, arms, own
