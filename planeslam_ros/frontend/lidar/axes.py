"""The lidar's attitude among walls that meet at right angles (Ismail, 2.3 and 2.7).

An X wall runs along x, so its normal is along y. A heading turns the levelled lidar's axes into the walls'.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.geometry.facets import Facets

DELTA = 0.02  # of eq. 10 and 11: an X or Y wall's normal is within 11.5 degrees of its axis
BIN = 0.05  # m, of the histograms: a few times the range noise, so that a wall makes one peak
SEARCH_BIN = 2 * BIN  # m; wider, since a heading that is half a step off smears a long wall
ANGLE_STEP = math.radians(0.5)  # of the search for the heading; the walls' normals refine it afterwards
MAX_BOX_DISTANCE = 0.1  # m from a side of the bounding box, within which a quad is on it: noise, and that smear
SEARCHED_QUADS = 400  # a sample of this many is enough to search the heading by
MIN_SQUARE_RATIO = 0.9  # of the most X and Y walls that any heading gives; one with less leaves walls askew
TILT_PRIOR_WEIGHT = 20.0  # quads times m^2 of height, of the last tilt, so that a door's frame alone hardly moves it
CAUCHY_ANGLE = math.radians(1.5)  # off the mean, at which a wall counts half: an open door must not turn the axes


@dataclass(frozen=True, eq=False)
class WallQuads:
    """The quads on walls, about the lidar.

    Attributes:
        points: (N, 3) one vertex of each quad.
        labels: (N,) the wall that each belongs to.
        facets: the walls. A quad takes its wall's normal, since its own is uncertain by several degrees.
    """

    points: Floats
    labels: Ints
    facets: Facets

    @property
    def normals(self) -> Floats:
        """(N, 3)."""
        return self.facets.normals[self.labels]

    @property
    def ranges(self) -> Floats:
        """(N,) the weight of each quad in the histograms (eq. 17)."""
        return np.linalg.norm(self.points, axis=1)

    def turned(self, rotation: Floats) -> WallQuads:
        """The same mesh in other axes (eq. 13)."""
        return WallQuads(self.points @ rotation.T, self.labels, self.facets.moved(pose.make(rotation, np.zeros(3))))

    def sample(self) -> WallQuads:
        """At most twice `SEARCHED_QUADS` of the quads."""
        stride = max(len(self.points) // SEARCHED_QUADS, 1)
        return WallQuads(self.points[::stride], self.labels[::stride], self.facets)


def faces(components: Floats) -> Bools:
    """Which normals, given by their components along an axis, are those of X or Y walls (eq. 16)."""
    return np.abs(components) >= 1 - DELTA


def about_z(angle: float) -> Floats:
    """The rotation of eq. 32."""
    return pose.exp(np.array([0.0, 0.0, angle]))


def square_share(mesh: WallQuads, heading: float) -> float:
    """How much of the mesh is X or Y walls at this heading."""
    return float(np.average(faces(mesh.normals @ about_z(heading)[:2].T).any(axis=1), weights=mesh.ranges))


def initial_heading(mesh: WallQuads) -> float:
    """The heading at which the mesh's bounding box has the least area.

    A mirror or an L-shaped view misleads the box, so headings that leave most walls askew are passed over.
    """
    angles = np.arange(-math.pi / 4, math.pi / 4, ANGLE_STEP)
    mesh = mesh.sample()
    places, normals = _turned(mesh.points, angles), _turned(mesh.normals, angles)
    square = faces(normals).any(axis=0) @ mesh.ranges
    areas = np.where(square >= MIN_SQUARE_RATIO * square.max(), _box_areas(places), np.inf)
    return float(angles[areas.argmin()])


def search_heading(mesh: WallQuads, predicted: float, bound: float) -> float | None:
    """The heading within `bound` of the prediction (eq. 32), or None if all three criteria point beyond that."""
    angles = predicted + np.arange(-bound, bound + ANGLE_STEP / 2, ANGLE_STEP)
    mesh = mesh.sample()
    places, normals = _turned(mesh.points, angles), _turned(mesh.normals, angles)
    low, high = places.min(axis=2, keepdims=True), places.max(axis=2, keepdims=True)
    on_the_box = (np.minimum(places - low, high - places) < MAX_BOX_DISTANCE).any(axis=0).sum(axis=1)
    weights = np.where(faces(normals), mesh.ranges, 0)
    criteria = (-_box_areas(places), _histogram_values(places, weights), on_the_box)
    headings = [angles[best] for best in map(np.argmax, criteria) if 0 < best < len(angles) - 1]
    return float(np.median(headings)) if headings else None


def square_up(facets: Facets) -> Floats:
    """The small rotation that makes the floor's normal z (eq. 12 to 15) and lays the X and Y walls along the axes."""
    across_y_walls, weight_y = _mean_normal(facets, 0)
    across_x_walls, weight_x = _mean_normal(facets, 1)
    level = pose.shortest_arc(np.cross(across_y_walls, across_x_walls), np.array([0.0, 0.0, 1.0]))
    askew = -weight_y * math.asin((level @ across_y_walls)[1]) + weight_x * math.asin((level @ across_x_walls)[0])
    return about_z(askew / max(weight_x + weight_y, 1e-9)) @ level


def _mean_normal(facets: Facets, axis: int) -> tuple[Floats, float]:
    """The average normal of the walls that face along an axis, or the axis if there are none; and its weight."""
    facets = facets[faces(facets.normals[:, axis])]
    if not len(facets):
        return np.eye(3)[axis], 0.0
    normals = facets.normals * np.sign(facets.normals[:, [axis]])
    # A wall's width makes its normal exact in heading, and its height in tilt.
    weights = facets.counts[:, None] * np.maximum(np.diagonal(facets.spreads, axis1=1, axis2=2), 1e-6)
    mean = np.average(normals, axis=0, weights=weights)
    for _ in range(2):
        robust_weights = 1 / (1 + ((normals - mean) ** 2).sum(axis=1, keepdims=True) / CAUCHY_ANGLE**2)
        mean = np.average(normals, axis=0, weights=weights * robust_weights)
    mean[2] *= weights[:, 2].sum() / (weights[:, 2].sum() + TILT_PRIOR_WEIGHT)
    return mean / np.linalg.norm(mean), float((weights * robust_weights)[:, 1 - axis].sum())


def _turned(vectors: Floats, angles: Floats) -> Floats:
    """(2, A, N) the x and y of N vectors after each of A turns."""
    turned = np.exp(1j * angles)[:, None] * (vectors[:, 0] + 1j * vectors[:, 1])
    return np.stack((turned.real, turned.imag))


def _box_areas(places: Floats) -> Floats:
    return np.ptp(places, axis=2).prod(axis=0)


def _histogram_values(places: Floats, weights: Floats) -> Floats:
    """The total of both histograms at each heading. It is taken over squares, which reward a sharp peak."""
    bins = ((places - places.min()) / SEARCH_BIN).astype(np.intp)
    size = int(bins.max()) + 1
    rows = np.arange(2 * places.shape[1]).reshape(2, -1, 1)
    histograms = np.bincount((rows * size + bins).ravel(), weights.ravel(), rows.size * size).reshape(2, -1, size)
    return (histograms**2).sum(axis=(0, 2))
