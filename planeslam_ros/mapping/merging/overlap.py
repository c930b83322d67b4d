"""What speaks for and against one way in which an island may lie on a map."""

from dataclasses import dataclass, field, replace

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.mapping.loops.oriented_points import OrientedPoints
from planeslam_ros.mapping.map_matcher import CELL
from planeslam_ros.mapping.merging.matching import MAX_BASE_HEIGHT, Alignment, is_small
from planeslam_ros.mapping.uncertainty import SearchGate

# Share of the surfaces that face one way. Moved furniture refutes fewer; more are doors and corners in other places.
MIN_REFUTING_CONFLICT = 1 / 3
_MAX_COVERED = 0.6, 0.08  # m and rad beyond its gate, within which another fit at a station is the same guess
_MAX_DRIFT_FACTOR = 2.0  # times the gate, that may lie between two stretches of which each is proven on its own
_MAX_COMMON_SHARE = 1 / 3  # of the stations of two such stretches; where they meet, a station may see both
_NO_GATE = SearchGate(np.zeros((6, 6)))  # of a station that a closure has fixed
_WALL_THICKNESS, _WALL_COSINE = 0.2, 0.8  # m, and 37 degrees, within which two cells are of one wall
_MIN_WALL_CELLS = 2  # of a wall that counts; a single one may be a stray normal


@dataclass(eq=False)
class Overlap:
    """What came of one guess. A station is a keyframe whose surroundings were held against the map.

    Attributes:
        start: the fit that was the guess.
        closures: the verified fits, one for each station at most.
        refurnished: the fits that would be closures if furniture had been moved. They count as dissent.
        walls: at each closure, those that both maps show, as seen from above.
        dissents: how much each station that was not closed speaks against the guess, from 0 to 1.
        reached: the pose of each station, and the gate round it.
    """

    start: Alignment
    closures: list[Alignment] = field(default_factory=list)
    refurnished: list[Alignment] = field(default_factory=list)
    walls: list[OrientedPoints] = field(default_factory=list)
    dissents: dict[int, float] = field(default_factory=dict)
    reached: dict[int, tuple[Pose, SearchGate]] = field(default_factory=dict)

    @property
    def dissent(self) -> float:
        """So many stations speak against it."""
        return sum(self.dissents.values())

    @property
    def agreement(self) -> float:
        """Of the stations that speak for or against it, the share that speak for it."""
        return len(self.closures) / max(len(self.closures) + self.dissent, 1)

    @property
    def likeness(self) -> float:
        """The same, where a closure too speaks against it by its own conflict. It tells a place from its look-alike."""
        conflict = sum(fit.agreement.direction_conflict for fit in self.closures) / MIN_REFUTING_CONFLICT
        return len(self.closures) / max(len(self.closures) + self.dissent + conflict, 1)

    def forgiving(self) -> "Overlap":
        """The same with moved furniture allowed for, as it may be once something else vouches for the place."""
        stations = {fit.keyframe for fit in self.refurnished}
        dissents = {k: weight for k, weight in self.dissents.items() if k not in stations}
        return replace(self, closures=self.closures + self.refurnished, refurnished=[], dissents=dissents)

    def count_walls(self, limit: int) -> int:
        """How many distinct upright planes both maps show, up to a limit."""
        if not self.walls:
            return 0
        cells, count = OrientedPoints.join(self.walls).outline(CELL), 0
        while len(cells) and count < limit:
            across = (cells.points - cells.points[0]) @ cells.normals[0]
            on_it = (np.abs(across) < _WALL_THICKNESS) & (cells.normals @ cells.normals[0] > _WALL_COSINE)
            if on_it.sum() >= _MIN_WALL_CELLS:
                count += 1
            cells = cells[~on_it]
        return count

    def add(self, fit: Alignment) -> None:
        """Take a closure at a station that was reached."""
        predicted, gate = self.reached[fit.keyframe]
        corrected = pose.nudged(predicted, fit.apart_from(predicted))
        self.reached[fit.keyframe] = (corrected, _NO_GATE if fit.is_full else gate)
        self.closures.append(fit)

    def repeats(self, other: "Overlap") -> bool:
        """Whether it is the other again, as found from another start: most of its closures are the other's too."""
        theirs = {fit.keyframe: fit.map_from_base for fit in other.closures}
        same = sum(fit.keyframe in theirs and is_small(fit.apart_from(theirs[fit.keyframe])) for fit in self.closures)
        return 2 * same > len(self.closures)

    def may_lead_to(self, other: "Overlap") -> bool:
        """Whether the other may be more of this one: it closes loops elsewhere, where drift has outrun the gate."""
        closed = {fit.keyframe for fit in self.closures}
        further = [fit for fit in other.closures if fit.keyframe not in closed]
        if len(other.closures) - len(further) > _MAX_COMMON_SHARE * min(len(closed), len(other.closures)):
            return False
        reached = [(fit, *self.reached[fit.keyframe]) for fit in further if fit.keyframe in self.reached]
        return bool(reached) and all(
            gate.admits(fit.apart_from(own) / _MAX_DRIFT_FACTOR, fit.information) for fit, own, gate in reached
        )

    def with_closures_of(self, other: "Overlap") -> "Overlap":
        """Both as one. A station speaks against that only if it does against each."""
        reached = self.reached | {fit.keyframe: (fit.map_from_base, _NO_GATE) for fit in other.closures}
        dissents = {k: min(weight, other.dissents.get(k, 0.0)) for k, weight in self.dissents.items()}
        lists = self.closures + other.closures, self.refurnished + other.refurnished, self.walls + other.walls
        return Overlap(self.start, *lists, dissents, reached)

    def covers(self, fit: Alignment) -> bool:
        """Whether it has a station where this fit does, so that to follow the fit would find the same."""
        if fit.keyframe not in self.reached:
            return False
        own, gate = self.reached[fit.keyframe]
        step = fit.apart_from(own)
        distance, angle = pose.lengths(step)
        is_near = distance < gate.distance + _MAX_COVERED[0] and angle < gate.angle + _MAX_COVERED[1]
        return is_near and abs(step[2]) < MAX_BASE_HEIGHT
