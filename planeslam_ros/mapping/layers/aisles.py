"""Finds rows of racks and the aisles between them. All lengths here are in cells of CELL metres.

A rack parts the floor as a wall does, but its bays may be empty or hold low goods, so rays pass through it. It shows as
a thick, straight band between two long lanes of clear floor, with a way round at one end at least. The images are
turned so that such bands run along their rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from planeslam_ros.geometry.arrays import Bools, Bytes, Ints
from planeslam_ros.mapping.layers.clutter import LOW, TALL, UNSEEN, WALKED
from planeslam_ros.mapping.layers.regions import boxes

# 6.1 by 1.1 m with no obstacle: longer than a bay, and wider than an empty one.
MIN_LANE_LENGTH, MIN_LANE_WIDTH = 61, 11
LANE_END = 4  # that is cut off a lane, so that the wall at which it ends is not taken for a rack's last upright
MIN_RACK_DEPTH = 5  # 0.5 m, as of shelves; a wall is thinner
MAX_RACK_DEPTH = 30  # 3 m, which takes in two pallet racks back to back
MIN_RACK_LENGTH = 45  # 4.5 m; a shorter row is a piece of furniture
MAX_BAY_WIDTH = 28  # 2.8 m between two uprights; a longer gap is a cross aisle
MIN_FILLED_SHARE = 0.25  # of a rack's length that holds something tall; a row of desks has less
MIN_GOODS_LENGTH = 10  # 1 m of it, somewhere, that is filled without a gap: a pallet or a beam, but no pillar
MIN_WAY_ROUND = 12  # 1.2 m of open floor beyond a rack's end
MAX_AISLE_WIDTH = 50  # 5 m, for the largest forklifts; a wider space is a hall
MIN_OPEN_SHARE = 0.5  # of that way, which must have been seen
HEADINGS = np.radians(np.arange(0.0, 90.0, 0.5))  # half degrees keep a lane within a cell of straight
_ACROSS = np.array([[0, 1, 0]] * 3)  # joins cells within one column only
TURNED_MARGIN = 4  # of unseen cells round a turned image, as the grid has
HEADING_SAMPLES = 20_000  # obstacle cells, at most, that vote for the heading
HEADING_BIN = 3  # across which their offsets are pooled: a wall's roughness


@dataclass(frozen=True, eq=False)
class Aisles:
    """Images of one size.

    Attributes:
        racks: the cells that racks stand on, their empty bays too.
        labels: for each aisle's floor a number from 1 up, else 0.
    """

    racks: Bools
    labels: Ints


def find_aisles(contents: Bytes) -> Aisles:
    """The racks and aisles in an image of UNSEEN to TALL, along the direction of most obstacles or across it."""
    racks, labels = np.zeros(contents.shape, bool), np.zeros(contents.shape, np.int16)
    if not (contents == TALL).any():
        return Aisles(racks, labels)
    turn = _Turn(_heading(contents == TALL), contents > UNSEEN)
    turned = turn.forth(contents)
    for order in ((0, 1), (1, 0)):
        image = np.ascontiguousarray(turned.transpose(order))
        own_racks, aisles = _along_rows(image)
        if aisles is not None:
            racks |= turn.back(own_racks.transpose(order).astype(np.uint8)) > 0
            found = turn.back(aisles.transpose(order))
            labels = np.where((found > 0) & (labels == 0), found + labels.max(), labels).astype(np.int16)
    labels[racks] = 0
    return Aisles(racks, labels)


class _Turn:
    """Resamples images of one shape so that a heading lies along their axes, and back again.

    A turned image holds the `wanted` cells and a margin, since a building that lies aslant fills little of its box.
    """

    def __init__(self, heading: float, wanted: Bools) -> None:
        cosine, sine = np.cos(heading), np.sin(heading)
        self._shape = wanted.shape
        self._rotation = np.array([[cosine, -sine], [sine, cosine]])
        rows = np.flatnonzero(wanted.any(1))
        columns = np.r_[wanted.argmax(1)[rows], wanted.shape[1] - wanted[:, ::-1].argmax(1)[rows]]
        outline = np.column_stack((np.tile(rows, 2), columns)) @ self._rotation
        self._corner = np.floor(outline.min(0)) - TURNED_MARGIN
        self._turned_shape = tuple((np.ceil(outline.max(0)) + TURNED_MARGIN - self._corner).astype(int))

    def forth(self, image: np.ndarray) -> np.ndarray:
        offset = self._rotation @ self._corner
        return ndimage.affine_transform(image, self._rotation, offset, self._turned_shape, order=0)

    def back(self, image: np.ndarray) -> np.ndarray:
        return ndimage.affine_transform(image, self._rotation.T, -self._corner, self._shape, order=0)


def _heading(obstacles: Bools) -> float:
    """The angle from the rows' axis at which the obstacles fall into the fewest lines, along it and across it."""
    cells = np.flatnonzero(obstacles)
    cells = np.random.default_rng(0).choice(cells, min(len(cells), HEADING_SAMPLES), replace=False)
    places = np.column_stack(np.divmod(cells, obstacles.shape[1])).astype(float)

    def sharpness(angle: float) -> float:
        offsets = places @ np.array([np.cos(angle), np.sin(angle)])
        counts = np.bincount((offsets - offsets.min()).astype(int)).astype(float)
        return float(np.square(ndimage.uniform_filter1d(counts, HEADING_BIN)).sum())

    return float(max(HEADINGS, key=lambda angle: sharpness(angle) + sharpness(angle + np.pi / 2)))


def _along_rows(contents: Bytes) -> tuple[Bools, Ints | None]:
    """The racks that run along the rows, and the labels of their aisles; None unless two racks face each other."""
    lanes = _opened(contents < LOW, MIN_LANE_WIDTH, MIN_LANE_LENGTH)
    shortened = ndimage.minimum_filter1d(lanes, 2 * LANE_END + 1, axis=1)
    bands = _opened(_closed(shortened, MAX_RACK_DEPTH + 1, 1) & ~lanes, MIN_RACK_DEPTH, 1)
    pieces = ndimage.label(_closed(bands, 1, MAX_BAY_WIDTH + 1))[0]  # a lane may be blocked here and there
    racks = np.zeros_like(bands)
    for label, crop in boxes(pieces).items():
        if crop[1].stop - crop[1].start < MIN_RACK_LENGTH:
            continue
        band = pieces[crop] == label
        for first, last in _rows_of_things(np.where(band & bands[crop], contents[crop], UNSEEN)):
            before = contents[crop[0]][band[:, first], : crop[1].start + first][:, -MIN_WAY_ROUND:]
            after = contents[crop[0]][band[:, last], crop[1].start + last + 1 :][:, :MIN_WAY_ROUND]
            if _is_open(before) or _is_open(after):
                racks[crop][:, first : last + 1] |= band[:, first : last + 1]
    return racks, _aisles(contents, racks, lanes & ~racks) if racks.any() else None


def _rows_of_things(contents: Bytes) -> Iterator[tuple[int, int]]:
    """The first and last column of each long row in one band. A row ends at a wide gap, or where the robot crossed."""
    heaviest = contents.max(0)
    filled = np.flatnonzero(heaviest >= LOW)
    is_crossed = (heaviest == WALKED) & (2 * (contents == WALKED).sum(0) >= MIN_RACK_DEPTH)
    ends = (np.diff(filled) > MAX_BAY_WIDTH) | (np.diff(np.cumsum(is_crossed)[filled]) > 0)
    for row in np.split(filled, np.flatnonzero(ends) + 1):
        if len(row) == 0 or row[-1] - row[0] < MIN_RACK_LENGTH:
            continue
        has_goods = (row[MIN_GOODS_LENGTH:] - row[:-MIN_GOODS_LENGTH] == MIN_GOODS_LENGTH).any()
        if has_goods and (heaviest[row[0] : row[-1]] == TALL).mean() >= MIN_FILLED_SHARE:
            yield int(row[0]), int(row[-1])


def _is_open(contents: Bytes) -> bool:
    return contents.size > 0 and contents.max() < LOW and bool((contents > UNSEEN).mean() >= MIN_OPEN_SHARE)


def _aisles(contents: Bytes, racks: Bools, lanes: Bools) -> Ints | None:
    """An aisle is a lane beside a rack, for as far as it is narrow."""
    spans, count = ndimage.label(lanes, _ACROSS)
    is_narrow = np.bincount(spans[lanes], minlength=count + 1) <= MAX_AISLE_WIDTH
    sides = [np.bincount(own, minlength=count + 1) > 0 for own in (spans[1:][racks[:-1]], spans[:-1][racks[1:]])]
    if np.count_nonzero((is_narrow & sides[0] & sides[1])[1:]) < MIN_RACK_LENGTH:
        return None
    aisles = _closed(lanes & (is_narrow & (sides[0] | sides[1]))[spans], 1, MAX_BAY_WIDTH + 1)
    return _widened(ndimage.label(_opened(aisles, 1, MIN_RACK_LENGTH) & ~racks)[0], contents, racks)


def _widened(labels: Ints, contents: Bytes, racks: Bools) -> Ints:
    """The aisles with the strips between their lanes and their walls."""
    nearest = ndimage.maximum_filter1d(labels, 2 * MIN_LANE_WIDTH + 1, axis=0)
    walls = ndimage.maximum_filter1d(contents == TALL, 3, axis=1)  # turning leaves holes in them
    spans, count = ndimage.label((labels > 0) | ((nearest > 0) & ~walls & ~racks), _ACROSS)
    is_reached = np.bincount(spans[labels > 0], minlength=count + 1) > 0
    return np.where((labels == 0) & is_reached[spans], nearest, labels)


def _opened(cells: Bools, rows: int, columns: int) -> Bools:
    """Those that some rectangle of this odd size covers, which lies wholly in them."""
    return ndimage.maximum_filter(ndimage.minimum_filter(cells, (rows, columns)), (rows, columns))


def _closed(cells: Bools, rows: int, columns: int) -> Bools:
    """The cells, and the gaps between them that such a rectangle does not fit in."""
    return ~_opened(~cells, rows, columns)
