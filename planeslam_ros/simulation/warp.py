"""Walls as they are really built: out of square, out of plumb and not quite flat."""

import math
from dataclasses import dataclass

import numpy as np

from planeslam_ros.geometry.arrays import Floats

TILE = 0.3
"""In metres. Surfaces are cut into tiles no longer than this, which follow the shortest wave."""
BOW_LENGTH, RIPPLE_LENGTH, LEAN_LENGTH = 12.0, 2.0, 8.0
"""The wavelengths of the three errors that change along a wall, in metres."""
_WAVES = 12  # in each error; enough that no pattern repeats in a building


@dataclass(frozen=True)
class Warp:
    """A smooth sideways shift of everything that stands on the floor, so walls that met still meet.

    Attributes:
        skew: by how many radians the corners are out of square.
        bow: the RMS shift in metres, over lengths like a room's.
        ripple: the same over lengths like a plasterer's straightedge.
        lean: the RMS angle from plumb, in radians.
    """

    skew: float = math.radians(0.5)
    bow: float = 0.01
    ripple: float = 0.002
    lean: float = math.radians(0.3)
    seed: int = 0

    def surfaces(self, quads: Floats) -> Floats:
        """(Q, 4, 3) corners of rectangles, as the shifted corners of their tiles."""
        tiles = np.concatenate([np.zeros((0, 4, 3)), *map(_tiles, quads)])
        return self._shifted(tiles.reshape(-1, 3)).reshape(-1, 4, 3)

    def _shifted(self, points: Floats) -> Floats:
        rng, on_floor = np.random.default_rng(self.seed), points * (1.0, 1.0, 0.0)
        shifted = points.copy()
        shifted[:, 0] += math.tan(self.skew) * points[:, 1]
        for axis in (0, 1):
            shifted[:, axis] += self.bow * _waves(on_floor, BOW_LENGTH, rng)
            shifted[:, axis] += self.ripple * _waves(points, RIPPLE_LENGTH, rng)
            shifted[:, axis] += self.lean * points[:, 2] * _waves(on_floor, LEAN_LENGTH, rng)
        return shifted


def _waves(points: Floats, length: float, rng: np.random.Generator) -> Floats:
    """A smooth random field with an RMS of one: plane waves of this length, in random directions."""
    directions = rng.standard_normal((3, _WAVES))
    directions /= np.linalg.norm(directions, axis=0)
    phases = math.tau * (points @ directions / length + rng.random(_WAVES))
    return math.sqrt(2 / _WAVES) * np.sin(phases).sum(axis=1)


def _tiles(quad: Floats) -> Floats:
    corner, sides = quad[0], (quad[1] - quad[0], quad[3] - quad[0])
    along, across = (np.linspace(0, side, math.ceil(np.linalg.norm(side) / TILE) + 1) for side in sides)
    grid = corner + along[:, None] + across[None, :]
    return np.stack((grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]), axis=2).reshape(-1, 4, 3)
