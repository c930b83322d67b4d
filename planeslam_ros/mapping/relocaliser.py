"""Relocalisation: notices that the robot is not where the graph has it (a kidnapped robot), and finds it again."""

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.mapping.chain import may_have_ridden, pause_between
from planeslam_ros.mapping.graph import MAIN, PoseGraph, Renumbering, levelled
from planeslam_ros.mapping.hint import Hint
from planeslam_ros.mapping.loops.history import LoopHistory
from planeslam_ros.mapping.loops.trail import MAX_TRAIL_KEYFRAMES, Trail
from planeslam_ros.mapping.loops.verification import Match
from planeslam_ros.mapping.map_search import MapSearch

# Keyframes in which a loop must close after a jump of the clock. Fewer give the detector too few tries; more let a
# misplaced session grow into the map.
_MAX_UNVERIFIED_KEYFRAMES = 6
# For so long, contradictions are put down to a wrong start of the session; later, drift is the likelier cause.
_NEW_SESSION_KEYFRAMES = 30
_MIN_CONTRADICTIONS = 3  # keyframes that mean a wrong pose; one or two may be a passer-by or a door
_MAX_DRIFT_FREE_KEYFRAMES = 12  # after a closure, in which drift is too small to explain a contradiction
# Keyframes without any closure, after which a robot that only localises is lost. Fewer would lose it on each short
# way through unmapped space; more would report a wrong pose for longer.
_MAX_UNMATCHED_KEYFRAMES = 25
_SEARCH_INTERVAL = 4  # keyframes between searches once the trail is full, when one more changes the query little


class Relocaliser:
    """Cuts the latest travel loose from the map when it does not belong there, and joins it on again once it is found.

    It decides when to search and `MapSearch` searches. It reads the loop history and never writes it: `hint`, `search`
    and `check` return True if they cut or joined, after which that history is out of date.

    Attributes:
        unlocated: the keyframes that were travelled while lost, for a robot that only localises.
    """

    def __init__(
        self, graph: PoseGraph, trail: Trail, history: LoopHistory, search: MapSearch, notices: Notices, localize: bool
    ) -> None:
        self._graph = graph
        self._trail = trail
        self._history = history
        self._map_search = search
        self._notices = notices
        self._localize = localize
        self.unlocated: set[int] = set()
        self._pending_hint: Hint | None = None
        self._hint_covariance: Floats | None = None
        self._hint_height: float | None = None  # by how much the hint has the robot higher than the graph has
        self._knows_height = False  # lost, but odometry has carried the height on from a place in the map
        self._may_be_unmoved = False  # lost, but perhaps still where the last session ended
        self._clock_jumped = False
        self._first_of_run = len(graph)

    @property
    def lost(self) -> bool:
        """Whether nothing ties the newest keyframe to the map."""
        return bool(self._graph.islands) and self._graph.islands[-1] != MAIN

    def begin_session(self) -> None:
        """The newest keyframe is the first of a session. The graph presumes it to be where the last one ended."""
        graph = self._graph
        newest = len(graph) - 1
        self._restart_trail(newest)
        self._clock_jumped = False
        if self.lost or not any(graph.max_ranges[:-1]):
            return
        # After a jump of the clock the robot is either just where it was or, in a looping bag, anywhere at all.
        self._clock_jumped = pause_between(*graph.keyframes[-2:]) is None
        was_switched_off = newest == self._first_of_run
        may_have_changed_storey = may_have_ridden(*graph.keyframes[-2:]) and self._map_search.has_other_storeys()
        if was_switched_off or may_have_changed_storey or (self._clock_jumped and not self._fits_nearby()):
            self._cut(newest)
            self._may_be_unmoved = True

    def renumber(self, place_of: Renumbering) -> None:
        """Follow a pruning of the graph."""
        self.unlocated = {place_of(k) for k in self.unlocated if place_of(k + 1) > place_of(k)}
        self._first_of_run = place_of(self._first_of_run)
        self._map_search.renumber(place_of)

    def hint(self, hint: Hint) -> bool:
        """Look for the robot near this pose: now, or at the first keyframe."""
        self._pending_hint = hint
        if not len(self._trail):
            return False
        return self.search()

    def search(self) -> bool:
        """Apply a pending hint, and look for the robot if it is lost."""
        cut = False
        if (hint := self._pending_hint) is not None:
            self._pending_hint = None
            cut = self._apply_hint(hint)
        if not self.lost:
            return cut
        if self._localize:
            self.unlocated.add(len(self._graph) - 1)
        match = self._find()
        self._warn_of_like_storeys(match)
        if match is None:
            return cut
        self._join(match)
        return True

    def check(self) -> bool:
        """If the robot has been carried off, give up its pose and look for it."""
        first_wrong = None if self.lost else self._first_misplaced()
        if first_wrong is None:
            return False
        self._notices.warn("lost", "not localised for a while: the surroundings were not what the map has there")
        self._cut(first_wrong)
        self.search()
        return True

    def _find(self) -> Match | None:
        """Search near the hint, then where the last session ended, then everywhere."""
        match = None
        lost_keyframes = len(self._graph) - self._trail.start
        trail_is_growing = lost_keyframes <= MAX_TRAIL_KEYFRAMES
        if self._hint_covariance is not None:
            height = None if self._hint_height is None else self._graph.poses[-1, 2, 3] + self._hint_height
            match = self._map_search.near_hint(self._hint_covariance, height, self._knows_height)
        if match is None and self._may_be_unmoved and trail_is_growing:
            match = self._map_search.near_present_pose()
        if match is None and (trail_is_growing or lost_keyframes % _SEARCH_INTERVAL == 0):
            match = self._map_search.anywhere()
        return match

    def _warn_of_like_storeys(self, match: Match | None) -> None:
        heights, self._map_search.like_storeys = self._map_search.like_storeys, []
        if not heights:
            return
        alike = f"the storeys at z = {', '.join(f'{round(height, 1) + 0.0:.1f}' for height in heights)} m look alike"
        remedy = "give an initial pose with its z"
        if match is None:
            text = f"not localised for a while: {alike}; move on to where they differ, or {remedy}"
            self._notices.warn("like storeys", text)
        else:
            text = f"{alike}, so the robot is taken to be on its last one; if it is not, {remedy}"
            self._notices.warn("last storey", text)

    def _fits_nearby(self) -> bool:
        """Whether the newest view fits the map here. With no points in it, or in the one before, it is taken to."""
        has_points = len(self._trail.submap(1).cloud) > 0
        has_reference = self._localize or self._graph.max_ranges[-2] > 0
        if not (has_points and has_reference):
            return True
        fits = self._map_search.fits_nearby()
        self._map_search.drop_image()
        return fits

    def _first_misplaced(self) -> int | None:
        """The keyframe from which the graph has the robot in the wrong place, if the loop history shows one.

        Well into a session a contradiction means drift, which a closure will mend. Early in a later session, or in a
        stored map just after a closure, it means that the robot is somewhere else.
        """
        history = self._history
        count = len(self._graph)
        start = self._trail.start
        if self._localize and count - history.last_closure > _MAX_UNMATCHED_KEYFRAMES:
            return min(history.contradictions, default=history.last_closure + 1)
        if self._clock_jumped and history.last_closure <= start < count - _MAX_UNVERIFIED_KEYFRAMES:
            return start
        if len(history.contradictions) < _MIN_CONTRADICTIONS:
            return None
        first = history.contradictions[0]
        in_new_session = start > 0 and first - start < _NEW_SESSION_KEYFRAMES
        if history.last_full_closure <= start and (in_new_session or self._clock_jumped):
            return start
        too_soon_for_drift = first - history.last_closure < _MAX_DRIFT_FREE_KEYFRAMES
        if too_soon_for_drift and (in_new_session or self._graph.inherited):
            return first
        return None

    def _apply_hint(self, hint: Hint) -> bool:
        """Lay the latest travel where the hint says, as an island to search from. Returns whether it had to be cut."""
        graph = self._graph
        must_cut = not self.lost
        if must_cut:
            if self._trail.start == 0:
                self._notices.warn("hint", "an initial pose was ignored: there is no earlier map to look in")
                return False
            self._cut(min(self._history.contradictions, default=len(graph) - 1))
        if graph.keyframes[-1].up is None:  # a camera that sees no floor is most likely held as it was for the map
            level = levelled(graph.poses[-1], self._map_search.up_near(hint.map_from_base[:3, 3]))
            graph.move(graph.islands[-1], level @ pose.inverse(graph.poses[-1]))
        graph.move(graph.islands[-1], hint.correction(graph.poses[-1], graph.keyframes[-1].odom_from_base))
        self._hint_covariance = hint.covariance
        self._hint_height = None if hint.height is None else hint.height - graph.poses[-1, 2, 3]
        self._may_be_unmoved = False
        return must_cut

    def _cut(self, first: int) -> None:
        self._graph.cut(first)
        self._knows_height = True
        self._restart_trail(first)
        if self._localize:
            self.unlocated.update(range(first, len(self._graph)))

    def _join(self, match: Match) -> None:
        self._graph.join(match.edge())
        self._map_search.drop_image()
        self._hint_covariance = None
        self._may_be_unmoved = False
        self._clock_jumped = False

    def _restart_trail(self, first: int) -> None:
        self._trail.restart(first)
        self._hint_covariance = None
        self._may_be_unmoved = False
