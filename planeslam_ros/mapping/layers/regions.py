"""Work on images of labelled spaces, whose rim is empty. All lengths here are in cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from planeslam_ros.geometry.arrays import Bools, Floats, Ints

STRIP_CELLS = 250_000  # of an image that are worked on at once: a few milliseconds, and a few megabytes

Crop = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Border:
    """The (N, 2) rows and columns, on cell edges, along which two spaces touch; and how wide the way through is."""

    labels: tuple[int, int]
    cells: Floats
    width: float


def borders(labels: Ints, clearance: Floats) -> Iterator[Border]:
    """Every unbroken stretch along which two spaces touch."""
    tables = []
    for down, right in ((1, 0), (0, 1)):
        here = labels[:-1, :-1]
        there = labels[down : len(labels) - 1 + down, right : labels.shape[1] - 1 + right]
        touch = (here != there) & (here > 0) & (there > 0)
        pairs = np.sort(np.column_stack((here[touch], there[touch])), axis=1)
        tables.append(np.column_stack((pairs, np.argwhere(touch) + np.array([down, right]) / 2)))
    table = np.concatenate(tables)
    table = table[np.lexsort((table[:, 1], table[:, 0]))]
    for rows in np.split(table, np.flatnonzero(np.diff(table[:, :2], axis=0).any(1)) + 1) if len(table) else ():
        pair, cells = rows[0, :2], rows[:, 2:]
        local = tuple((cells - cells.min(0)).astype(int).T)
        drawn = np.zeros([axis.max() + 1 for axis in local], bool)
        drawn[local] = True
        stretches = ndimage.label(ndimage.maximum_filter(drawn, 3))[0][local]
        for stretch in np.unique(stretches):
            own = cells[stretches == stretch]
            width = 2 * float(clearance[tuple(own.astype(int).T)].max())
            yield Border((int(pair[0]), int(pair[1])), own, width)


def boxes(labels: Ints) -> dict[int, Crop]:
    """The part of the image that holds each label, by rising label. SciPy holds the GIL, so it is given strips."""
    found: dict[int, Crop] = {}
    for strip in _strips(labels):
        top = strip.start
        for label, box in enumerate(ndimage.find_objects(labels[strip]), 1):
            if box is not None:
                rows, columns = found.get(label, (slice(top + box[0].start, None), box[1]))
                left, right = min(columns.start, box[1].start), max(columns.stop, box[1].stop)
                found[label] = slice(rows.start, top + box[0].stop), slice(left, right)
    return dict(sorted(found.items()))


def areas_of(labels: Ints, among: Bools | None = None) -> Ints:
    """How many cells each label from 0 up has, of all or of some. By strips, as NumPy counts a copy in 64 bits."""
    count = int(labels.max()) + 1
    parts = (labels[strip].ravel() if among is None else labels[strip][among[strip]] for strip in _strips(labels))
    return np.sum([np.bincount(part, minlength=count) for part in parts], axis=0)


def renamed(labels: Ints, names: Ints) -> Ints:
    """Each label replaced by its entry in `names`, in place."""
    for strip in _strips(labels):
        labels[strip] = names[labels[strip]]
    return labels


def _strips(image: np.ndarray) -> Iterator[slice]:
    rows = STRIP_CELLS // image.shape[1] + 1
    return (slice(top, top + rows) for top in range(0, len(image), rows))


def crops(labels: Ints, margin: int = 1) -> Iterator[tuple[int, Crop]]:
    """Each label, with the part of the image that holds it and so many cells more."""
    for label, box in boxes(labels).items():
        rows, columns = (slice(max(side.start - margin, 0), side.stop + margin) for side in box)
        yield label, (rows, columns)


def connected(labels: Ints) -> Ints:
    """Give a new label to each piece of a space that is cut off from its first, as two halls are by their aisles.

    `labels` is changed in place.
    """
    latest = int(labels.max())
    for label, crop in crops(labels):
        pieces, count = ndimage.label(labels[crop] == label)
        labels[crop][pieces > 1] = latest + pieces[pieces > 1] - 1
        latest += count - 1
    return labels


def nearest_outside(cells: Bools) -> tuple[Floats, Ints]:
    """The distance from each cell to the nearest that is not one of these, and that one's row and column.

    It takes a third of the memory that SciPy's own distances do.
    """
    nearest = ndimage.distance_transform_edt(cells, return_distances=False, return_indices=True)
    distances = np.empty(cells.shape, np.float32)
    columns = np.arange(cells.shape[1])
    for row in range(len(cells)):
        distances[row] = np.sqrt(np.square(nearest[0, row] - row) + np.square(nearest[1, row] - columns))
    return distances, nearest


def depths(cells: Bools) -> Floats:
    """Those distances alone."""
    return nearest_outside(cells)[0]
