"""Whether the robot is where the graph has it, and what to do when it is not."""

import math

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.mapping.chain import pause_between
from planeslam_ros.mapping.graph import MAIN, PoseGraph
from planeslam_ros.mapping.localisation import Localiser
from planeslam_ros.mapping.loops.closer import LoopCloser
from planeslam_ros.mapping.loops.submap import Trail

# All in keyframes.
_BENEFIT_OF_DOUBT = 6  # in which a session must show that a jump of the clock left the robot in place
_PROBATION = 30  # for which a new session may still turn out to be elsewhere
_CONTRADICTIONS = 3  # that mean the robot is not where it was thought to be
_FRESH = 12  # after a closure, for which drift cannot explain a contradiction
_OFF_THE_MAP = 25  # without any closure, after which a robot that only localises is lost
_EAGER_SEARCHES = 24  # after getting lost, at each of which the map is searched
_LAZY_SPACING = 4  # between the searches after that


class Whereabouts:
    """Cuts the latest travel loose from the map when it does not belong there, and ties it on again once it is found.

    Attributes:
        unlocated: the keyframes that were travelled while lost, for a robot that only localises.
    """

    def __init__(
        self, graph: PoseGraph, trail: Trail, closer: LoopCloser, localiser: Localiser, notices: Notices, localize: bool
    ) -> None:
        self._graph, self._trail, self._closer, self._localiser = graph, trail, closer, localiser
        self._notices, self._localize = notices, localize
        self.unlocated: set[int] = set()
        self._hint: Pose | None = None
        self._hinted = self._jumped = False

    @property
    def lost(self) -> bool:
        """Whether nothing ties the newest keyframe to the map."""
        return bool(self._graph.islands) and self._graph.islands[-1] != MAIN

    def begin_session(self) -> None:
        """The newest keyframe is the first of a session."""
        graph = self._graph
        self._begin(len(graph) - 1)
        # After a jump of the clock the robot is either just where it was or, in a looping bag, anywhere at all.
        self._jumped = any(graph.reaches[:-1]) and pause_between(*graph.keyframes[-2:]) is None

    def hint(self, map_from_base: Pose) -> None:
        """Look for the robot near this pose: now, or at the first keyframe."""
        self._hint = map_from_base
        if len(self._trail):
            self.search()

    def search(self) -> None:
        """If the robot is lost, look for it."""
        graph = self._graph
        if self._hint is not None:
            self._follow(self._hint)
        if not self.lost:
            return
        if self._localize:
            self.unlocated.add(len(graph) - 1)
        match = self._localiser.locate(hinted=True) if self._hinted else None
        lost_for = len(graph) - self._trail.start
        if match is None and (lost_for <= _EAGER_SEARCHES or lost_for % _LAZY_SPACING == 0):
            match = self._localiser.locate(hinted=False)
        if match is not None:
            graph.join(match.edge())
            self._localiser.forget()
            self._closer.reset()
            self._hinted = self._jumped = False

    def check(self) -> None:
        """If the robot has been carried off, give up its pose and look for it."""
        if not self.lost and (since := self._wrong_since()) is not None:
            self._notices.warn("lost", "not localised for a while: the surroundings were not what the map has there")
            self._cut(since)
            self.search()

    def _wrong_since(self) -> int | None:
        """Within one session a contradiction means drift, for a closure to mend. In a known map it means elsewhere."""
        graph, closer, start = self._graph, self._closer, self._trail.start
        if self._localize and len(graph) - closer.touched_at > _OFF_THE_MAP:
            return min(closer.contradicted, default=closer.touched_at + 1)
        if self._jumped and closer.touched_at <= start < len(graph) - _BENEFIT_OF_DOUBT:
            return start
        if len(closer.contradicted) < _CONTRADICTIONS:
            return None
        first = closer.contradicted[0]
        on_probation = start > 0 and first - start < _PROBATION
        if closer.closed_at <= start and (on_probation or self._jumped):
            return start
        return first if (on_probation or graph.inherited) and first - closer.touched_at < _FRESH else None

    def _follow(self, hint: Pose) -> None:
        """Lay the latest travel where the hint says, as an island that the search starts from."""
        graph, self._hint = self._graph, None
        if not self.lost:
            if self._trail.start == 0:
                self._notices.warn("hint", "an initial pose was ignored: there is no earlier map to look in")
                return
            self._cut(min(self._closer.contradicted, default=len(graph) - 1))
        here = graph.poses[-1]
        turn = pose.planar(0.0, 0.0, _heading(hint) - _heading(here))
        turn[:2, 3] = hint[:2, 3] - turn[:2, :2] @ here[:2, 3]
        graph.move(graph.islands[-1], turn)
        self._hinted = True

    def _cut(self, first: int) -> None:
        self._graph.cut(first)
        self._begin(first)
        if self._localize:
            self.unlocated.update(range(first, len(self._graph)))

    def _begin(self, first: int) -> None:
        self._trail.start, self._hinted = first, False
        self._closer.reset()


def _heading(map_from_base: Pose) -> float:
    """Of the x axis; but of the z axis for a camera's optical frame, which lies on its side."""
    upright = np.abs(map_from_base[2, 2]) > np.abs(map_from_base[2, 1])
    x, y = map_from_base[:2, 0 if upright else 2]
    return math.atan2(y, x)
