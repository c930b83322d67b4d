"""The grid in the coarser cells that rooms are cut in, and its floor once the clutter is cleared away."""

import numpy as np
from scipy import ndimage

from planeslam_ros.geometry.arrays import Bools, Bytes, Ints
from planeslam_ros.mapping.layers.grid import FREE, OCCUPIED, Grid
from planeslam_ros.mapping.layers.partition import CELL
from planeslam_ros.mapping.layers.regions import areas_of, boxes

UNSEEN, OPEN, WALKED, LOW, TALL = range(5)  # what a cell holds; of two, the later counts
# Lengths and areas are in cells of CELL metres.
MAX_CLUTTER_LENGTH = 14  # 1.4 m; what stands free and is no longer is furniture or a pillar, and parts nothing
MAX_SHADOW_AREA = 600  # 6 m^2; unseen floor up to this, with seen floor all round, is the shadow of furniture
MAX_SHADOW_WALL = 2 * MAX_CLUTTER_LENGTH  # cells of wall in such a shadow: two sides of one piece of furniture
MAX_STRIDE = 15  # 1.5 m; the path between two keyframes that are farther apart is not known


def contents_of(grid: Grid) -> Bytes:
    """UNSEEN, OPEN, LOW or TALL for each cell of CELL metres, with an unseen rim."""
    contents = (grid.cells == FREE).astype(np.uint8)
    contents[grid.cells == OCCUPIED] = TALL
    contents[grid.low] = LOW
    for axis, length in enumerate(contents.shape):
        firsts = (np.arange(0, length * grid.resolution - 1e-6, CELL) / grid.resolution + 1e-6).astype(int)
        contents = np.maximum.reduceat(contents, firsts, axis)
    return np.pad(contents, 1)


def with_path(contents: Bytes, visited: Ints) -> Bytes:
    """The same with the open cells WALKED that lie by the path through these (K, 2) rows and columns."""
    steps = np.diff(visited, axis=0)
    is_known = np.linalg.norm(steps, axis=1) < MAX_STRIDE
    cells = visited[:-1][is_known] + np.linspace(0.0, 1.0, MAX_STRIDE + 1)[:, None, None] * steps[is_known]
    walked = np.zeros(contents.shape, bool)
    walked[tuple(np.rint(cells).astype(int).reshape(-1, 2).T)] = True
    return np.where(ndimage.maximum_filter(walked, 3) & (contents == OPEN), np.uint8(WALKED), contents)


def decluttered(contents: Bytes, visited: Ints) -> tuple[Bools, Bools]:
    """The walls and the floor, once low furniture and the small things that stand in the open count as floor.

    What cannot be reached from the path is no floor: the view through a window or in a mirror lies behind a sill.
    """
    walls, furniture, free = (contents == kind for kind in (TALL, LOW, OPEN))
    pieces = ndimage.label(free & ~ndimage.maximum_filter(furniture, 3))[0]  # a sill has gaps between its points
    is_beyond = areas_of(pieces) > MAX_SHADOW_AREA
    is_beyond[[0, *pieces[tuple(visited.T)]]] = False
    floor = ((free & ~is_beyond[pieces]) | furniture) & ~walls
    blobs = ndimage.label(~floor, np.ones((3, 3)))[0]
    areas, built = (areas_of(blobs, part) for part in (~floor, walls))
    spans = np.array([0, *(max(side.stop - side.start for side in box) for box in boxes(blobs).values())])
    small = (spans <= MAX_CLUTTER_LENGTH) | ((areas <= MAX_SHADOW_AREA) & (built <= MAX_SHADOW_WALL))
    small[blobs[0, 0]] = False
    floor = small[blobs]
    return walls & ~floor, floor
