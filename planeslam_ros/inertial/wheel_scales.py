"""Wheels whose travel or turns are counted at a wrong scale."""

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose


class WheelScales:
    """Adds the wheels' steps up again, each times its scale."""

    def __init__(self, travel: float, turn: float) -> None:
        self._scales = np.repeat([travel, turn], 3)
        self._is_needed = (travel, turn) != (1, 1)
        self._counted: Pose | None = None
        self._scaled = np.eye(4)

    def scaled(self, rows: Floats) -> Floats:
        """The next rows of stamp and pose."""
        if not self._is_needed:
            return rows
        rows = rows.copy()
        for row in rows:
            counted = pose.from_row(row[1:])
            if self._counted is not None:
                step = pose.to_vector(pose.inverse(self._counted) @ counted)
                self._scaled = self._scaled @ pose.from_vector(self._scales * step)
            self._counted = counted
            row[1:] = pose.to_row(self._scaled)
        return rows
