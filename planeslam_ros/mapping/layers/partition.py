"""Cuts open floor into spaces, by shape alone and with no direction preferred.

Three things part two spaces: a gap much narrower than both (a doorway), a great change of width (where a corridor
opens into a hall), and a corridor's turn or junction. All lengths here are in cells of CELL metres.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Bools, Floats, Ints

CELL = 0.1  # m
NARROWING = 0.7  # a gap narrower than this share of the spaces on both sides parts them
SLIGHT_NARROWING, GREAT_NARROWING = 0.85, 0.4  # so does one that is narrower than these shares of the two
WIDEST_DOORWAY = 26
LEAST_RADIUS = 6  # a space that holds no disc of this radius is a nook of its neighbour
LEAST_AREA = 250
BODY = 0.55  # a space's body is what discs of this share of its largest one can reach
CUT, LONGEST_CUT = 2.0, 50  # a virtual wall is at most this many times as long as the arm is wide, and this long
SLACK = 5  # a strip this narrow beside a run or a body does not tie two arms together
WIDEST_RUN = 35  # a wider space is neither cut into straight runs nor joined to another
NARROWEST_NOOK = 11  # a small space behind a narrower gap is a room seen through its door
WINDING = 5.0  # a space with the area of this many squares of its own width is a network of corridors
SIMILAR = 0.62  # two spaces are one if the narrower, and the way between them, have this share of the wider's width

Splitter = Callable[[Bools, Floats], list[Bools]]


@dataclass(frozen=True, eq=False)
class Border:
    """The (N, 2) rows and columns, on cell edges, along which two spaces touch; and how wide the way through is."""

    labels: tuple[int, int]
    cells: Floats
    width: float


def partition(floor: Bools, clearance: Floats, visited: Ints) -> Ints:
    """A label from 1 up for each cell of `floor`, whose rim must be empty.

    `clearance` is the distance to a wall, and `visited` holds the rows and columns of the path. What was only looked
    into has the shape of the view, not of its walls, so it is cut at doorways alone.
    """
    cells = np.flatnonzero(floor)
    order = cells[np.argsort(-clearance.ravel()[cells], kind="stable")]
    basins = _flood(clearance.ravel(), order, floor.shape[1])
    labels: Ints = np.zeros(floor.shape, np.int32)
    labels.ravel()[order] = np.unique(basins[order], return_inverse=True)[1] + 1
    labels = _split(labels, clearance, visited, _arms)
    labels = _rejoined(labels, clearance, visited)
    return _split(labels, clearance, visited, _legs)


def borders(labels: Ints, clearance: Floats) -> Iterator[Border]:
    """Every unbroken stretch along which two spaces touch."""
    found = []
    for down, right in ((1, 0), (0, 1)):
        here, there = labels[:-1, :-1], labels[down : len(labels) - 1 + down, right : labels.shape[1] - 1 + right]
        touch = (here != there) & (here > 0) & (there > 0)
        pairs = np.sort(np.column_stack((here[touch], there[touch])), axis=1)
        found.append(np.column_stack((pairs, np.argwhere(touch) + np.array([down, right]) / 2)))
    table = np.concatenate(found)
    for pair in np.unique(table[:, :2], axis=0):
        cells = table[(table[:, :2] == pair).all(1), 2:]
        local = tuple((cells - cells.min(0)).astype(int).T)
        drawn = np.zeros([axis.max() + 1 for axis in local], bool)
        drawn[local] = True
        stretches = ndimage.label(ndimage.maximum_filter(drawn, 3))[0][local]
        for stretch in np.unique(stretches):
            own = cells[stretches == stretch]
            yield Border((int(pair[0]), int(pair[1])), own, 2 * float(clearance[tuple(own.astype(int).T)].max()))


def windows(labels: Ints) -> Iterator[tuple[int, tuple[slice, slice]]]:
    """Each label, with the part of the image that holds it and one cell more."""
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box is not None:
            yield label, (slice(box[0].start - 1, box[0].stop + 1), slice(box[1].start - 1, box[1].stop + 1))


def width_of(space: Bools, clearance: Floats) -> float:
    """The usual width of a space: twice the clearance along its middle line, where wide parts count for more."""
    along = np.sort(clearance[_ridge(space, clearance)])
    return 2 * float(along[np.searchsorted(np.cumsum(along), along.sum() / 2)])


def _ridge(space: Bools, clearance: Floats) -> Bools:
    own = np.where(space, clearance, 0.0)
    return space & (own > ndimage.maximum_filter(own, 3) - 0.5)


def _split(labels: Ints, clearance: Floats, visited: Ints, splitter: Splitter) -> Ints:
    """Give a new label to each part that the splitter takes off a visited space, and offer it those parts in turn."""
    labels, latest = labels.copy(), int(labels.max())
    pending = set(labels[tuple(visited.T)].tolist())
    while pending:
        first_new = latest + 1
        for label, window in windows(labels):
            if label in pending:
                for part in splitter(labels[window] == label, clearance[window]):
                    latest += 1
                    labels[window][part] = latest
        pending = set(range(first_new, latest + 1))
    return labels


def _branches(space: Bools, trunk: Bools, clearance: Floats) -> list[Bools]:
    """The parts of a space outside its trunk that can stand alone.

    Such a part is large and walkable, and meets the trunk across its ends, not along a side.
    """
    rest = space & ~trunk
    labels = ndimage.label(space & ~ndimage.binary_dilation(trunk, iterations=SLACK, mask=space))[0]
    walkable = np.unique(labels[(labels > 0) & (clearance >= LEAST_RADIUS - 1)])
    parts = []
    for label in walkable[np.bincount(labels.ravel())[walkable] >= 2 * LEAST_AREA]:
        part = labels == label
        cuts = ndimage.find_objects(ndimage.label(ndimage.maximum_filter(part, 3) & space & ~part, np.ones((3, 3)))[0])
        longest = max((math.hypot(*(side.stop - side.start for side in cut)) for cut in cuts), default=0.0)
        if longest <= min(CUT * width_of(part, clearance), LONGEST_CUT):
            parts.append(ndimage.binary_dilation(part, iterations=SLACK + 1, mask=rest & (labels == 0)))
    return parts


def _arms(space: Bools, clearance: Floats) -> list[Bools]:
    """The corridors that lead off a much wider space, with no doorway between."""
    radius = BODY * clearance[space].max()
    if radius < LEAST_RADIUS:
        return []
    body = space & (ndimage.distance_transform_edt(~(space & (clearance >= radius))) < radius)
    return _branches(space, body, clearance)


def _rejoined(labels: Ints, clearance: Floats, visited: Ints) -> Ints:
    """Undo needless cuts: a corridor that a cabinet or two halls' arms have halved, or a nook behind furniture."""
    widths, areas = {}, np.bincount(labels.ravel())
    for label, window in windows(labels):
        space = labels[window] == label
        # A hall has hardly any middle line, so its widest disc counts too.
        widths[label] = max(width_of(space, clearance[window]), 2 * BODY * clearance[window][space].max())
    joined, entered = np.arange(len(areas), dtype=labels.dtype), set(labels[tuple(visited.T)].tolist())
    for border in sorted(borders(labels, clearance), key=lambda border: -border.width):
        narrow, wide = sorted(widths[label] for label in border.labels)
        small, large = sorted(joined[list(border.labels)], key=lambda label: areas[label])
        corridor = wide <= WIDEST_RUN and min(narrow, border.width) >= SIMILAR * wide
        nook = areas[small] < 2 * LEAST_AREA and border.width >= max(SIMILAR * widths[small], NARROWEST_NOOK)
        scrap = areas[small] < LEAST_AREA and small in entered
        if small != large and (corridor or nook or scrap):
            joined[joined == small] = large
            areas[large] += areas[small]
    return joined[labels]


def _legs(space: Bools, clearance: Floats) -> list[Bools]:
    """What branches off the longest straight run of a network of corridors."""
    width = width_of(space, clearance)
    if width > WIDEST_RUN or space.sum() < WINDING * width**2:
        return []
    middle = np.argwhere(_ridge(space, clearance) & (clearance >= width / 4))
    angles = np.radians(np.arange(0.0, 180.0, 1.0))
    normals = np.array([np.cos(angles), np.sin(angles)])
    # A Hough transform of the middle line, with bins wide enough for a corridor that is not quite straight.
    bins = ((middle @ normals + sum(space.shape)) / (width / 4)).astype(int)
    size = bins.max() + 2
    counts = np.bincount((bins + size * np.arange(len(angles))).ravel(), minlength=size * len(angles))
    angle, low = divmod(int((counts[:-1] + counts[1:]).argmax()), size)
    line = middle[(bins[:, angle] == low) | (bins[:, angle] == low + 1)]
    across = np.linalg.eigh(np.cov(line.T))[1][:, 0]
    rows, columns = np.ogrid[: space.shape[0], : space.shape[1]]
    offsets = np.abs(rows * across[0] + columns * across[1] - line.mean(0) @ across)
    bands = ndimage.label(space & (offsets <= np.median(clearance[tuple(line.T)]) + 1))[0]
    run = bands == 1 + np.bincount(bands[tuple(line.T)], minlength=2)[1:].argmax()
    return _branches(space, run, clearance) if run.any() else []


@kernel
def _flood(clearance: Floats, order: Ints, columns: int) -> Ints:
    """A watershed from the most open cells down, in which basins unite unless a doorway is all that joins them.

    Returns each cell's basin, named by its most open cell; -1 for cells that are not in `order`.
    """
    parent = np.full(len(clearance), -1, np.int64)
    for cell in order:
        parent[cell], steepest = cell, -1.0
        for joining in (True, False):
            for near in (cell - 1, cell + 1, cell - columns, cell + columns):
                if parent[near] < 0:
                    continue
                theirs, ours = parent[near], parent[cell]
                while parent[theirs] != theirs:
                    theirs = parent[theirs]
                while parent[ours] != ours:
                    ours = parent[ours]
                parent[near] = theirs
                if joining and clearance[near] > steepest:
                    parent[cell], steepest = theirs, clearance[near]
                elif not joining and ours != theirs:
                    lesser, greater = (ours, theirs) if clearance[ours] < clearance[theirs] else (theirs, ours)
                    gap = clearance[cell]
                    limit = min(SLIGHT_NARROWING * clearance[lesser], GREAT_NARROWING * clearance[greater])
                    doorway = gap < max(limit, NARROWING * clearance[lesser]) and 2 * gap <= WIDEST_DOORWAY
                    if not doorway or clearance[lesser] < LEAST_RADIUS:
                        parent[lesser] = greater
    for cell in order:
        while parent[parent[cell]] != parent[cell]:
            parent[cell] = parent[parent[cell]]
    return parent
