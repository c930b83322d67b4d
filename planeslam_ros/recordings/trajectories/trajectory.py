"""What a reader of poses gives, and the checks that all readers share."""

import array
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planeslam_ros import limits
from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Floats, Ints

TUM_LAYOUT = "stamp x y z qx qy qz qw"
RELATIONS_LAYOUT = "t1 t2 x y z roll pitch yaw"
UNIT_TOLERANCE = 0.02  # of a quaternion's length or a rotation matrix's entries, which may be rounded to two decimals
FARTHEST = 1e9  # m; no position on Earth is as far from any origin
_LATEST = 1e20  # a Unix time in nanoseconds is less
_MAX_FAULTY_SHARE, _FEW_FAULTS = 0.1, 3  # past both, it is the reading of the columns that is wrong, not some rows


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The sound poses of a file or a topic, in its order.

    Attributes:
        rows: (N, 8) of `stamp x y z qx qy qz qw`. The stamps are as written, and zero if there are none.
        per_second: the stamps' units in a second, or None if nothing tells.
        indices: the place of each row among the `total` that were written, sound or not.
        is_named: whether the source tells the quaternion's order.
        has_listed_stamps: whether the stamps come from a list beside the file.
        notes, warnings: what was chosen, and what was skipped or had to be assumed, a line each.
    """

    name: str
    rows: Floats
    per_second: float | None
    indices: Ints
    total: int
    is_named: bool = True
    has_listed_stamps: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def is_stamped(self) -> bool:
        """KITTI's poses are not, nor are those of a planned path."""
        return bool(np.ptp(self.rows[:, 0]) > 0)


@dataclass(frozen=True, eq=False)
class Relations:
    """(N, 8) rows of `t1 t2 x y z roll pitch yaw`: the pose at t2 in the pose at t1."""

    rows: Floats
    warnings: tuple[str, ...] = ()


class Collector:
    """Keeps the rows that hold a pose, and counts the others.

    A row is *empty* if it says that there was no pose, by NaN, blank cells or a zero quaternion, as trackers do when
    they are lost. Any number of those is skipped. Any other unusable row is *faulty*, and only a few may be.
    """

    def __init__(self, name: str, noun: str, remedy: str) -> None:
        self._name, self._noun, self._remedy = name, noun, remedy
        self._values, self._indices = array.array("d"), array.array("q")
        self._total = self._skipped = self._faulty = 0
        self._first_skipped = self._first_fault = ""
        self._frames: tuple[str, ...] | None = None

    def add(self, where: str, row: Sequence[float]) -> None:
        """Take `stamp x y z qx qy qz qw`."""
        if not all(map(math.isfinite, row)):
            self.skip(where, "a value is missing or not finite", faulty=False)
        elif not any(row[4:]):
            self.skip(where, "the quaternion is zero", faulty=False)
        elif abs(math.hypot(*row[4:]) - 1) > UNIT_TOLERANCE or math.hypot(*row[1:4]) > FARTHEST:
            self.skip(where, "this is not a position and a unit quaternion")
        else:
            self.keep(where, row)

    def keep(self, where: str, row: Sequence[float]) -> None:
        """Take eight numbers that need not be a pose."""
        if not all(abs(value) < _LATEST for value in row):
            self.skip(where, "a value is missing or not finite", faulty=False)
            return
        self._values.extend(row)
        self._indices.append(self._total)
        self._total += 1
        if len(self._values) > limits.TABLE.most:
            raise limits.TABLE.refusal(self._name)

    def skip(self, where: str, cause: str, faulty: bool = True, is_row: bool = True) -> None:
        """Count what is of no use. Unless `is_row`, it took no pose's place."""
        self._total += is_row
        self._skipped += 1
        self._faulty += faulty
        self._first_skipped = self._first_skipped or f"{where}: {cause}"
        if faulty:
            self._first_fault = self._first_fault or f"{where}: {cause}"

    def check_frames(self, where: str, frames: Sequence[str]) -> None:
        """Refuse poses of several bodies, or in several frames, which make no one path."""
        named = tuple(frame.lstrip("/") for frame in frames)
        if not any(named):
            return
        self._frames = self._frames or named
        if named != self._frames:
            first, other = (repr(" -> ".join(each)[:80]) for each in (self._frames, named))
            raise PlaneslamError(f"{self._name}, {where}: the frames change from {first} to {other}; keep one of them")

    def rows(self) -> Floats:
        """All that were kept, unless too much was not."""
        if self._faulty > max(_FEW_FAULTS, _MAX_FAULTY_SHARE * self._total) or (self._skipped and not self._indices):
            raise PlaneslamError(
                f"{self._name}, {self._first_fault or self._first_skipped}, and {self._skipped} of "
                f"{self._skipped + len(self._indices)} {self._noun}s are unusable; {self._remedy}"
            )
        if not self._indices:
            raise PlaneslamError(f"{self._name} holds no poses; {self._remedy}")
        return np.frombuffer(self._values).reshape(-1, 8)

    def warnings(self) -> tuple[str, ...]:
        """A line on what was skipped, if anything was."""
        if not self._skipped:
            return ()
        count = f"{self._skipped} of {self._skipped + len(self._indices)} {self._noun}s"
        return (f"{self._name}: skipped {count}; the first is {self._first_skipped}",)

    def trajectory(self, per_second: float | None, is_named: bool = True) -> Trajectory:
        """What was collected."""
        rows, indices = self.rows(), np.array(self._indices)
        return Trajectory(self._name, rows, per_second, indices, self._total, is_named, warnings=self.warnings())
