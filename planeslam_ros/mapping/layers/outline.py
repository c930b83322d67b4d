"""The outline of a set of cells, as a polygon with few corners."""

import contourpy
import numpy as np

from planeslam_ros.geometry.arrays import Bools, Floats
from planeslam_ros.mapping.layers.rooms import signed_area

MAX_OUTLINE_ERROR = 1.3  # cells; over one, so that the steps of a slanting wall make no corners


def outline_of(space: Bools) -> Floats:
    """The outer edge of a space, as rows and columns, in few corners."""
    lines = contourpy.contour_generator(z=space.astype(float), line_type="Separate").lines(0.5)
    ring = max((np.asarray(line)[:-1, ::-1] for line in lines), key=lambda line: abs(signed_area(line)))
    ring = np.roll(ring, -int(np.linalg.norm(ring - ring.mean(0), axis=1).argmax()), axis=0)
    return _simplified(np.vstack((ring, ring[:1])))[:-1]


def _simplified(line: Floats) -> Floats:
    """Douglas and Peucker's simplification of a line, which may be closed."""
    keep = [0, len(line) - 1]
    pending = [(0, len(line) - 1)]
    while pending:
        first, last = pending.pop()
        chord = line[last] - line[first]
        offsets = line[first : last + 1] - line[first]
        along = np.clip(offsets @ chord / max(chord @ chord, 1e-9), 0.0, 1.0)
        errors = np.hypot(*(offsets - along[:, None] * chord).T)
        if errors.max() > MAX_OUTLINE_ERROR:
            worst = first + int(errors.argmax())
            keep.append(worst)
            pending += [(first, worst), (worst, last)]
    return line[sorted(keep)]
