"""Cuts open floor into spaces, by shape alone and with no direction preferred.

Three things part two spaces: a gap much narrower than both (a doorway), a great change of width (where a corridor
opens into a hall), and a corridor's turn or junction. All lengths here are in cells of CELL metres.

A cell's clearance is its distance to a wall. A space's body is its wide part, and an arm is a corridor that leads off
the body. A run is a straight stretch of corridor, and a leg is what branches off a run. A nook is a recess of a room.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from planeslam_ros.compiled import kernel
from planeslam_ros.geometry.arrays import Bools, Floats, Ints
from planeslam_ros.mapping.layers.regions import Crop, areas_of, borders, boxes, connected, crops, depths, renamed

CELL = 0.1  # m; a doorway is still several cells wide
# A gap narrower than this share of both spaces parts them. More cuts corridors at cabinets; less misses doors.
MAX_GAP_SHARE = 0.7
# So does a gap that is narrower than both of these shares, as from a corridor into a hall.
MAX_GAP_SHARE_OF_SMALLER, MAX_GAP_SHARE_OF_LARGER = 0.85, 0.4
MAX_DOORWAY_WIDTH = 26  # 2.6 m, which takes in a double door
MIN_RADIUS = 6  # a space that holds no disc 1.2 m across is a nook of its neighbour
MIN_WALKABLE_RADIUS = MIN_RADIUS - 1  # the same, less a cell for rounding
MIN_AREA = 250  # 2.5 m^2, about the smallest room
MIN_SEPARATE_AREA = 2 * MIN_AREA  # for a part that has less to show that it is a room: no doorway, or no visit
# A body is what discs of this share of the largest can reach; less takes in arms, more cuts off corners.
BODY_RADIUS_SHARE = 0.55
MAX_CUT_RATIO = 2.0  # of a virtual wall's length to the arm's width; a longer one runs along the arm, not across it
MAX_CUT_LENGTH = 50  # 5 m; a longer virtual wall would run through an open hall
TRUNK_MARGIN = 5  # a strip this narrow beside a run or a body is a ragged edge, and does not tie two branches together
MAX_RUN_WIDTH = 35  # 3.5 m; a wider space is a hall, and is neither cut into runs nor joined to another
MIN_NOOK_OPENING = 11  # 1.1 m; a small space behind a narrower gap is a room seen through its door
MIN_NETWORK_ASPECT = 5.0  # area over width squared; a more compact space is a room, and is not cut into runs
# Two spaces are one if the narrower, and the way between them, have this share of the wider's width. More leaves a
# corridor in pieces; less joins it to rooms.
MIN_WIDTH_RATIO = 0.62
MIN_MIDDLE_CLEARANCE = 1 / 4  # of a corridor's width; a ridge with less leads into a corner, not along the middle
HOUGH_BIN = 1 / 4  # of a corridor's width, so that one that is not quite straight still falls in two bins
HOUGH_ANGLES = np.radians(np.arange(0.0, 180.0, 1.0))  # whole degrees; the line is then fitted to its cells

Part = tuple[Crop, Bools]
Splitter = Callable[[Bools, Floats], list[Part]]


def partition(floor: Bools, clearance: Floats, visited: Ints) -> Ints:
    """A label from 1 up for each cell of `floor`, whose rim must be empty.

    `clearance` is the distance to a wall, and `visited` holds the rows and columns of the path. What was only looked
    into has the shape of the view, not of its walls, so it is cut at doorways alone.
    """
    labels = _basins(floor, clearance)
    labels = connected(_split(labels, clearance, visited, _arms))
    labels = _rejoined(labels, clearance, visited)
    return _split(labels, clearance, visited, _legs)


def _basins(floor: Bools, clearance: Floats) -> Ints:
    """The floor cut at its doorways alone."""
    order = np.flatnonzero(floor)
    order = order[np.argsort(-clearance.ravel()[order], kind="stable")]
    basins = _watershed(clearance.ravel(), order, floor.shape[1])
    names = np.sort(order[basins[order] == order])
    basins[order] = np.searchsorted(names, basins[order], "right")
    return basins.clip(min=0, out=basins).reshape(floor.shape)


def width_of(space: Bools, clearance: Floats) -> float:
    """The usual width of a space: twice the clearance along its middle line, where wide parts count for more."""
    along = np.sort(clearance[_ridge(space, clearance)])
    return 2 * float(along[np.searchsorted(np.cumsum(along), along.sum() / 2)])


def _ridge(space: Bools, clearance: Floats) -> Bools:
    own = np.where(space, clearance, 0.0)
    return space & (own > ndimage.maximum_filter(own, 3) - 0.5)


def _split(labels: Ints, clearance: Floats, visited: Ints, splitter: Splitter) -> Ints:
    """Give a new label to each part that the splitter takes off a visited space, and offer it those parts in turn.

    `labels` is changed in place.
    """
    latest = int(labels.max())
    pending = set(labels[tuple(visited.T)].tolist())
    while pending:
        first_new = latest + 1
        for label, crop in crops(labels):
            if label in pending:
                for within, part in splitter(labels[crop] == label, clearance[crop]):
                    latest += 1
                    labels[crop][within][part] = latest
        pending = set(range(first_new, latest + 1))
    return labels


def _branches(space: Bools, trunk: Bools, clearance: Floats) -> list[Part]:
    """The parts of a space outside its trunk that can stand alone.

    Such a part is large and walkable, and meets the trunk across its ends, not along a side.
    """
    labels = ndimage.label(space & ~ndimage.binary_dilation(trunk, iterations=TRUNK_MARGIN, mask=space))[0]
    margin = space & ~trunk & (labels == 0)
    parts = []
    for label, crop in crops(labels, TRUNK_MARGIN + 1):
        part = labels[crop] == label
        if np.count_nonzero(part) < MIN_SEPARATE_AREA or clearance[crop][part].max() < MIN_WALKABLE_RADIUS:
            continue
        contact = ndimage.maximum_filter(part, 3) & space[crop] & ~part
        cuts = boxes(ndimage.label(contact, np.ones((3, 3)))[0]).values()
        longest = max((math.hypot(*(side.stop - side.start for side in cut)) for cut in cuts), default=0.0)
        if longest <= min(MAX_CUT_RATIO * width_of(part, clearance[crop]), MAX_CUT_LENGTH):
            parts.append((crop, ndimage.binary_dilation(part, iterations=TRUNK_MARGIN + 1, mask=margin[crop])))
    return parts


def _arms(space: Bools, clearance: Floats) -> list[Part]:
    """The corridors that lead off a much wider space, with no doorway between."""
    radius = BODY_RADIUS_SHARE * clearance[space].max()
    if radius < MIN_RADIUS:
        return []
    body = space & (depths(~(space & (clearance >= radius))) < radius)
    return _branches(space, body, clearance)


def _rejoined(labels: Ints, clearance: Floats, visited: Ints) -> Ints:
    """Undo needless cuts: a corridor that a cabinet or two halls' arms have halved, or a nook behind furniture."""
    widths = {}
    areas = areas_of(labels)
    for label, crop in crops(labels):
        space = labels[crop] == label
        # A hall has hardly any middle line, so its widest disc counts too.
        widths[label] = max(width_of(space, clearance[crop]), 2 * BODY_RADIUS_SHARE * clearance[crop][space].max())
    joined = np.arange(len(areas), dtype=labels.dtype)
    entered = set(labels[tuple(visited.T)].tolist())
    for border in sorted(borders(labels, clearance), key=lambda border: -border.width):
        narrow, wide = sorted(widths[label] for label in border.labels)
        small, large = sorted(joined[list(border.labels)], key=lambda label: areas[label])
        corridor = wide <= MAX_RUN_WIDTH and min(narrow, border.width) >= MIN_WIDTH_RATIO * wide
        nook = areas[small] < MIN_SEPARATE_AREA and border.width >= max(
            MIN_WIDTH_RATIO * widths[small], MIN_NOOK_OPENING
        )
        scrap = areas[small] < MIN_AREA and small in entered
        if small != large and (corridor or nook or scrap):
            joined[joined == small] = large
            areas[large] += areas[small]
    return renamed(labels, joined)


def _legs(space: Bools, clearance: Floats) -> list[Part]:
    """What branches off the longest straight run of a network of corridors."""
    width = width_of(space, clearance)
    if width > MAX_RUN_WIDTH or space.sum() < MIN_NETWORK_ASPECT * width**2:
        return []
    middle = np.argwhere(_ridge(space, clearance) & (clearance >= width * MIN_MIDDLE_CLEARANCE))
    line = _longest_line(middle, sum(space.shape), width * HOUGH_BIN)
    across = np.linalg.eigh(np.cov(line.T))[1][:, 0]
    rows, columns = np.ogrid[: space.shape[0], : space.shape[1]]
    offsets = np.abs(rows * across[0] + columns * across[1] - line.mean(0) @ across)
    bands = ndimage.label(space & (offsets <= np.median(clearance[tuple(line.T)]) + 1))[0]
    run = bands == 1 + np.bincount(bands[tuple(line.T)], minlength=2)[1:].argmax()
    return _branches(space, run, clearance) if run.any() else []


def _longest_line(cells: Ints, max_offset: int, bin_width: float) -> Ints:
    """The cells on the straight line that holds the most of them, by a Hough transform over pairs of bins."""
    places = cells.astype(float)
    most, line = 0, cells
    for angle in HOUGH_ANGLES.tolist():
        bins = ((places @ np.array([math.cos(angle), math.sin(angle)]) + max_offset) / bin_width).astype(int)
        counts = np.convolve(np.bincount(bins), (1, 1))[1:]
        if counts.max() > most:
            most, low = counts.max(), counts.argmax()
            line = cells[(bins == low) | (bins == low + 1)]
    return line


@kernel
def _watershed(clearance: Floats, order: Ints, columns: int) -> Ints:
    """A watershed from the most open cells down, in which basins unite unless a doorway is all that joins them.

    Returns each cell's basin, named by its most open cell; -1 for cells that are not in `order`.
    """
    parent = np.full(len(clearance), -1, np.int32)
    for cell in order:
        parent[cell] = cell
        steepest = -1.0
        for joining in (True, False):  # first join the most open neighbour's basin, then unite it with the others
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
                    parent[cell] = theirs
                    steepest = clearance[near]
                elif not joining and ours != theirs:
                    lesser, greater = (ours, theirs) if clearance[ours] < clearance[theirs] else (theirs, ours)
                    gap = clearance[cell]
                    limit = min(
                        MAX_GAP_SHARE_OF_SMALLER * clearance[lesser], MAX_GAP_SHARE_OF_LARGER * clearance[greater]
                    )
                    doorway = gap < max(limit, MAX_GAP_SHARE * clearance[lesser]) and 2 * gap <= MAX_DOORWAY_WIDTH
                    if not doorway or clearance[lesser] < MIN_RADIUS:
                        parent[lesser] = greater
    for cell in order:
        while parent[parent[cell]] != parent[cell]:
            parent[cell] = parent[parent[cell]]
    return parent
