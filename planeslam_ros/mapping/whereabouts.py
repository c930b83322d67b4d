"""Whether the robot is where the graph has it, and what to do when it is not."""

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.chain import pause_between
from planeslam_ros.mapping.graph import MAIN, PoseGraph, levelled
from planeslam_ros.mapping.hint import Hint
from planeslam_ros.mapping.localisation import Localiser
from planeslam_ros.mapping.loops.closer import LoopCloser
from planeslam_ros.mapping.loops.submap import Trail
from planeslam_ros.mapping.loops.verification import Match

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
        self._hint: Hint | None = None
        self._hint_covariance: Floats | None = None
        self._presumed = self._jumped = False
        self._first_of_run = len(graph)

    @property
    def lost(self) -> bool:
        """Whether nothing ties the newest keyframe to the map."""
        return bool(self._graph.islands) and self._graph.islands[-1] != MAIN

    def begin_session(self) -> None:
        """The newest keyframe is the first of a session. The graph presumes it to be where the last one ended."""
        graph, newest = self._graph, len(self._graph) - 1
        self._begin(newest)
        self._jumped = False
        if self.lost or not any(graph.reaches[:-1]):
            return
        # After a jump of the clock the robot is either just where it was or, in a looping bag, anywhere at all.
        self._jumped = pause_between(*graph.keyframes[-2:]) is None
        was_off = newest == self._first_of_run
        if was_off or (self._jumped and not self._fits_nearby()):
            self._cut(newest)
            self._presumed = True

    def hint(self, hint: Hint) -> None:
        """Look for the robot near this pose: now, or at the first keyframe."""
        self._hint = hint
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
        if (match := self._find()) is not None:
            graph.join(match.edge())
            self._localiser.forget()
            self._closer.reset()
            self._hint_covariance = None
            self._presumed = self._jumped = False

    def _find(self) -> Match | None:
        """Near the hint, then near the presumed place, then anywhere."""
        match = None if self._hint_covariance is None else self._localiser.follow_hint(self._hint_covariance)
        lost_for = len(self._graph) - self._trail.start
        if match is None and self._presumed and lost_for <= _EAGER_SEARCHES:
            match = self._localiser.confirm()
        if match is None and (lost_for <= _EAGER_SEARCHES or lost_for % _LAZY_SPACING == 0):
            match = self._localiser.locate()
        return match

    def _fits_nearby(self) -> bool:
        """A view that shows nothing, or follows one that did not, fits."""
        if not (len(self._trail.submap(1).cloud) and (self._localize or self._graph.reaches[-2])):
            return True
        fits = self._localiser.fits_nearby()
        self._localiser.forget()
        return fits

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

    def _follow(self, hint: Hint) -> None:
        """Lay the latest travel where the hint says, as an island that the search starts from."""
        graph, self._hint = self._graph, None
        if not self.lost:
            if self._trail.start == 0:
                self._notices.warn("hint", "an initial pose was ignored: there is no earlier map to look in")
                return
            self._cut(min(self._closer.contradicted, default=len(graph) - 1))
        if graph.keyframes[-1].up is None:  # a camera that sees no floor is most likely held as it was for the map
            level = levelled(graph.poses[-1], self._localiser.up_near(hint.map_from_base[:3, 3]))
            graph.move(graph.islands[-1], level @ pose.inverse(graph.poses[-1]))
        graph.move(graph.islands[-1], hint.correction(graph.poses[-1], graph.keyframes[-1].odom_from_base))
        self._hint_covariance, self._presumed = hint.covariance, False

    def _cut(self, first: int) -> None:
        self._graph.cut(first)
        self._begin(first)
        if self._localize:
            self.unlocated.update(range(first, len(self._graph)))

    def _begin(self, first: int) -> None:
        self._trail.start = first
        self._hint_covariance, self._presumed = None, False
        self._closer.reset()
