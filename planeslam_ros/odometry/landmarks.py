"""Long-lived planes in the filter's state.

A floor or a corridor's wall is one plane for as long as it is seen, so tilt and heading do not drift along it.
Planes that are nearly parallel are made so, which carries the heading round corners. No right angle is assumed,
and a ramp or a slanted wall is simply another plane.
"""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Ints, Pose
from planeslam_ros.geometry.facets import Facets
from planeslam_ros.odometry.degeneracy import Directions
from planeslam_ros.odometry.filter import Filter

SLOTS = 16
LEAST_AREA = 1.0  # m^2 of a facet that founds a landmark
LEAST_WIDTH = 0.25  # m, its minor semi-axis
MATCH_COSINE = np.cos(np.radians(4.0))
MATCH_SIGMAS = 2.5  # of the facet's noise, across the plane
MATCH_REACH = 6.0  # m along the plane from where it was last seen
FACET_POINTS = 100.0  # a facet with this many points is half as sure as a facet can be, and that is its noise
MOST_FACETS = 10  # measured a frame; the smaller pieces of the same planes add only cost
PARALLEL_ANGLE = np.radians(1.0)  # planes that are farther from parallel were meant to be
BUILT_PARALLEL = np.radians(0.05)  # one sigma
PARALLEL_GATE = 9.2  # chi-squared, 2 degrees of freedom, 99%
SETTLED_SIGHTINGS = 25  # frames before a plane is compared with the others


class Landmarks:
    """Planes as anchors of the filter, from slot `first` on. An anchor's z axis is its plane's normal."""

    def __init__(self, filter_: Filter, first: int) -> None:
        self._filter, self._first = filter_, first
        self._sightings = np.zeros(SLOTS, int)
        self._last_frame, self._last_place = np.full(SLOTS, -1), np.zeros((SLOTS, 3))
        self._compared, self._founder = np.zeros(SLOTS, bool), np.zeros(SLOTS, bool)
        self._frame = 0

    @property
    def _planes(self) -> Floats:
        return self._filter.anchors[self._first : self._first + SLOTS]

    def observe(self, facets: Facets, world_from_base: Pose, directions: Directions) -> tuple[Ints, Floats, Floats]:
        """Match facets, given in the base's frame, with the planes.

        Returns each facet's landmark or -1, and three whitened rows over the state, with residuals, for each match.
        """
        self._frame += 1
        rotation, normals, origins = world_from_base[:3, :3], self._planes[:, :3, 2], self._planes[:, :3, 3]
        # A facet is as good as its centre and its two standard deviations of extent.
        spans = np.concatenate((facets.centres[:, None], facets.ellipses / 2), axis=1) @ rotation.T
        centres = spans[:, 0] + world_from_base[:3, 3]
        misses = spans @ normals.T
        misses[:, 0] = centres @ normals.T - (origins * normals).sum(1)
        sigmas = np.sqrt((misses**2).sum(1)) / facets.noise[:, None]
        near = ((centres[:, None] - self._last_place) ** 2).sum(2) < MATCH_REACH**2
        near |= self._last_frame >= self._frame - 1
        fits = (facets.normals @ (normals @ rotation).T > MATCH_COSINE) & (sigmas < MATCH_SIGMAS) & near
        fits &= self._sightings > 0
        # Of two planes that fit, the longer known wins, and its twin falls out of use.
        matches = np.where(fits.any(1), (fits * self._sightings).argmax(1), -1)
        which = np.flatnonzero(matches >= 0)
        planes = matches[which]
        self._sightings[planes] += 1
        self._last_frame[planes], self._last_place[planes] = self._frame, centres[which]
        which = which[np.argsort(-facets.counts[which], kind="stable")[:MOST_FACETS]]
        planes = matches[which]
        roots = 1 / (_sigmas(facets)[which] * np.sqrt(1 + (sigmas[which, planes] / MATCH_SIGMAS * 2) ** 2))
        jacobians = np.zeros((len(which), 3, 6))
        jacobians[:, 0, :3] = normals[planes]
        jacobians[:, :, 3:] = spans[which] @ _SKEWS.dot(normals[planes].T).transpose(2, 0, 1)
        jacobians, whiten = directions.seen_only((jacobians * roots[:, None, None]).reshape(-1, 6))
        rows = self._filter.rows_against(self._first + planes.repeat(3), jacobians)
        return matches, whiten @ rows, whiten @ (misses[which, :, planes] * roots[:, None]).ravel()

    def found(self, facets: Facets, matches: Ints) -> None:
        """At a keyframe: make landmarks of the wide facets that matched none, and compare the settled ones."""
        facets = facets.moved(self._filter.pose)
        widths = np.linalg.norm(facets.ellipses, axis=2)
        flat = np.einsum("ki,kij,kj->k", facets.normals, facets.spreads, facets.normals) < facets.noise**2
        fit = (matches < 0) & flat & (facets.areas >= LEAST_AREA) & (widths[:, 1] >= LEAST_WIDTH)
        for k in sorted(np.flatnonzero(fit).tolist(), key=lambda k: -facets.areas[k]):
            plane = self._vacancy()
            if plane is None:
                break
            axes = np.column_stack((facets.ellipses[k, 0] / widths[k, 0], np.zeros(3), facets.normals[k]))
            axes[:, 1] = pose.skew(axes[:, 2]) @ axes[:, 0]
            sigmas = _sigmas(facets)[k] * np.array([0.0, 0.0, 1.0, 2 / widths[k, 1], 2 / widths[k, 0], 0.0])
            spread = pose.turn_axes(axes) * sigmas
            self._filter.place(self._first + plane, pose.make(axes, facets.centres[k]), spread @ spread.T)
            self._sightings[plane], self._last_frame[plane] = 1, self._frame
            self._last_place[plane], self._compared[plane], self._founder[plane] = facets.centres[k], False, False
        for plane in np.flatnonzero((self._sightings >= SETTLED_SIGHTINGS) & ~self._compared).tolist():
            self._founder[plane] = not self._make_parallel(plane)
            self._compared[plane] = True

    def _vacancy(self) -> int | None:
        """The slot unseen for longest. The best known founders of directions stay, for later planes to compare with."""
        idle = np.where(self._last_frame < self._frame, self._last_frame, np.inf)
        founders = np.flatnonzero(self._founder)
        idle[founders[np.argsort(-self._sightings[founders], kind="stable")[: SLOTS // 4]]] = np.inf
        return int(idle.argmin()) if np.isfinite(idle.min()) else None

    def _make_parallel(self, plane: int) -> bool:
        """Tie a plane to a founder's direction, if the two may well be parallel."""
        axes = self._planes[plane, :3, :3]
        cosines = np.abs(self._planes[:, :3, 2] @ axes[:, 2]) * self._founder
        other = int(cosines.argmax())
        if cosines[other] < np.cos(PARALLEL_ANGLE):
            return False
        normal = self._planes[other, :3, 2]
        turns = axes[:, :2].T @ pose.skew(-normal) / BUILT_PARALLEL
        rows = np.zeros((2, len(self._filter.covariance)))
        rows[:, self._filter.block(self._first + other)][:, 3:] = turns
        rows[:, self._filter.block(self._first + plane)][:, 3:] = -turns
        return self._filter.update(rows, -normal @ axes[:, :2] / BUILT_PARALLEL, PARALLEL_GATE)


_SKEWS = np.stack([pose.skew(axis) for axis in np.eye(3)], axis=2)


def _sigmas(facets: Facets) -> Floats:
    """The error of each facet's place across its plane."""
    return facets.noise * np.sqrt(1 + FACET_POINTS / facets.counts)
