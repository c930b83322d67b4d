"""Global localisation: searches the map for the latest keyframes, when no edge ties them to it."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping.chain import MIN_PAUSE_SECONDS, may_have_ridden, pause_between
from planeslam_ros.mapping.graph import MAIN, PoseGraph, Renumbering
from planeslam_ros.mapping.loops.detectors import MAX_PLACE_DISTANCE, SAME_PLACE_RADIUS
from planeslam_ros.mapping.loops.heights import MIN_STOREY_HEIGHT, SAME_STOREY, ride_variance
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.submap import Submap
from planeslam_ros.mapping.loops.trail import MAX_TRAIL_KEYFRAMES, Trail
from planeslam_ros.mapping.loops.twins import is_on_other_storey, is_twin, told_apart
from planeslam_ros.mapping.loops.verification import Match, unrivalled
from planeslam_ros.mapping.loops.visibility import Views
from planeslam_ros.mapping.map_matcher import CELL, MIN_SCORE, MapMatcher
from planeslam_ros.mapping.uncertainty import GATE_SIGMAS, MAX_DRIFT_PER_METRE, SearchGate

# m and rad searched around a hint or a presumed pose, at least: more than a click in RViz is off, less than a room.
_NEARBY_DISTANCE, _NEARBY_ANGLE = 1.5, 0.6
_MIN_FULL_OVERLAP = 0.85  # share, for a view that shows nothing but mapped surfaces; noise and edges take the rest
_MIN_SCORE_LEAD = 0.2  # in score, over any other place; twice a loop's, since no gate has ruled out the look-alikes
_SCORE_NOISE = 0.05  # in score; the noise between two matches of one place
_MIN_WALL_LENGTH = 14.0  # m of wall that a query must show: any corner fits any other
# In m and rad; chance does not put a robot down so exactly in a twin of its place, unless a lift has taken it there.
_MAX_UNMOVED_CORRECTION = np.repeat([0.05, 0.02], 3)
_MAX_SPEED = 1.5  # m/s, a brisk walk; it bounds how far the robot went during a pause
_BUT_HEIGHT = np.array([1.0, 1.0, 0.0, 1.0, 1.0, 1.0])  # takes the height out of a correction


class MapSearch:
    """Correlates the latest keyframes with the map's walls, and answers only when one place alone fits.

    Attributes:
        like_storeys: the heights of the storeys that it could not tell apart, when it last had to choose.
    """

    def __init__(self, graph: PoseGraph, trail: Trail, index: PlaceIndex) -> None:
        self._graph = graph
        self._trail = trail
        self._index = index
        self._matcher = MapMatcher(graph, trail, index)
        self._first_of_run = len(graph)
        self._twin_from_graph: Pose | None = None
        self.like_storeys: list[float] = []

    def drop_image(self) -> None:
        """The map may change from now on, so let go of the image of its walls."""
        self._matcher = MapMatcher(self._graph, self._trail, self._index)

    def renumber(self, place_of: Renumbering) -> None:
        """Follow a pruning of the graph."""
        self._first_of_run = place_of(self._first_of_run)

    def anywhere(self) -> Match | None:
        """Where the newest keyframe is, if one place of the whole map alone fits."""
        query = Views(self._trail.submap(MAX_TRAIL_KEYFRAMES))
        if not _shows_enough(query.submap):
            return None
        if self._is_still_on_like_storeys(query):
            return None
        matches = list(filter(self._is_reachable, self._matcher.anywhere(query)))
        return self._sole(query, matches, _is_conclusive)

    def near_hint(self, covariance: Floats, height: float | None = None, knows_height: bool = False) -> Match | None:
        """Where the newest keyframe is, when a hint of this 6x6 covariance has laid it about right in the graph.

        Of the places that fit alike the likeliest by the hint wins, and along a free direction the hint is kept.
        Its `height` chooses the storey. Else of like storeys the graph's own is taken, if that `knows_height`.
        """
        gate = SearchGate(covariance)
        query = Views(self._trail.submap(MAX_TRAIL_KEYFRAMES))
        levels = self._matcher.levels
        levels = [level for level in levels if height is not None and abs(level - height) < SAME_STOREY] or levels
        matches = self._matcher.near(
            query, max(_NEARBY_DISTANCE, gate.distance), max(_NEARBY_ANGLE, gate.angle), levels
        )
        top_score = max(map(_score, matches), default=0.0)
        fitting = [match for match in matches if _supports_hint(match, gate, top_score)]
        if not fitting:
            return None
        min_score = max(map(_score, fitting)) - _MIN_SCORE_LEAD
        alike = sorted((match for match in fitting if _score(match) > min_score), key=lambda m: _chi2(m, covariance))
        twins = self._with_twins(query, alike[0], matches, levels, alike)
        best = self._told_apart(twins)
        if best is None and knows_height:
            best = next((match for match in twins if abs(match.height_error) < SAME_STOREY), None)
        if best is None or not _supports_hint(best, gate, _score(best)):
            return None
        return best.with_prior(covariance[:3, :3])

    def up_near(self, position: Floats) -> Floats | None:
        """Up in the base's frame when the map was made nearest to this position, as seen from above."""
        graph = self._graph
        near = self._index.near(position, MAX_PLACE_DISTANCE, MAIN, self._trail.start)
        if not near:
            return None
        nearest = min(near, key=lambda k: np.linalg.norm(graph.poses[k, :2, 3] - position[:2]))
        return graph.poses[nearest, 2, :3].copy()

    def near_present_pose(self) -> Match | None:
        """The newest keyframe's match, if its views prove it to be near where the graph presumes it."""
        query = Views(self._trail.submap(MAX_TRAIL_KEYFRAMES))
        near = self._matcher.near(query, _NEARBY_DISTANCE, _NEARBY_ANGLE, self._matcher.levels)
        unmoved = next(filter(_is_unmoved, near), None)
        if unmoved is None:
            return self._rolled_on(query, near)
        best = self._told_apart(self._with_twins(query, unmoved, near, self._matcher.levels))
        return best if best is None or best is unmoved else self._rolled_on(query, near)

    def fits_nearby(self) -> bool:
        """Whether the newest keyframe can be near where the graph has it, though it may leave directions free."""
        query = Views(self._trail.submap(1))
        matches = self._matcher.near(query, _NEARBY_DISTANCE, _NEARBY_ANGLE, self._matcher.levels)
        return any(match.is_consistent for match in matches)

    def has_other_storeys(self) -> bool:
        """Whether the map has keyframes above or below the newest."""
        poses = self._graph.poses
        near = self._index.near(poses[-1, :3, 3], MAX_PLACE_DISTANCE, MAIN, self._trail.start)
        return bool((np.abs(poses[near, 2, 3] - poses[-1, 2, 3]) > MIN_STOREY_HEIGHT).any())

    def _is_still_on_like_storeys(self, query: Views) -> bool:
        """Follows the place that was last found on like storeys, which costs far less than searching them all."""
        twin_from_graph, self._twin_from_graph = self._twin_from_graph, None
        if twin_from_graph is not None:
            matches = self._matcher.at(query, twin_from_graph @ query.submap.map_from_anchor, self._matcher.levels)
            self._sole(query, list(filter(self._is_reachable, matches)), _is_conclusive)
        return self._twin_from_graph is not None

    def _rolled_on(self, query: Views, near: list[Match]) -> Match | None:
        """One of these matches, if no other place of the map fits nearly as well."""
        conclusive = list(filter(_is_conclusive, near))
        best = self._sole(query, near + self._matcher.anywhere(query), lambda _: True) if conclusive else None
        if best is None:
            return None
        return next((match for match in conclusive if best.agrees_with(match.map_from_base)), None)

    def _sole(self, query: Views, matches: list[Match], suffices: Callable[[Match], bool]) -> Match | None:
        """The match that is good enough, and that neither another place nor another storey rivals."""
        best = max(matches, key=_score, default=None)
        if best is None or not suffices(best):
            return None
        twins = list(filter(self._is_reachable, self._with_twins(query, best, matches, self._matcher.levels))) or [best]
        sole = self._told_apart(twins)
        if sole is None or not suffices(sole):
            return None
        rivals = [match for match in matches if not is_twin(match, sole)]
        found = unrivalled([sole, *rivals], _MIN_SCORE_LEAD)
        return sole if found is not None and found.agrees_with(sole.map_from_base) else None

    def _with_twins(
        self, query: Views, best: Match, matches: list[Match], levels: list[float], alike: Sequence[Match] = ()
    ) -> list[Match]:
        """The match, and one for each other storey that it may as well be on: those of `alike`, and its twins."""
        twins = [best]

        def take(candidates: Iterable[Match]) -> None:
            for match in candidates:
                if all(is_on_other_storey(match, twin) for twin in twins):
                    twins.append(match)

        take(alike)
        take(match for match in sorted(matches, key=_score, reverse=True) if is_twin(match, best))
        # The correlation may have had no peak there.
        left = [level for level in levels if all(abs(level - twin.map_from_base[2, 3]) > SAME_STOREY for twin in twins)]
        take(match for match in self._matcher.at(query, best.map_from_base, left) if is_twin(match, best))
        return twins

    def _told_apart(self, twins: list[Match]) -> Match | None:
        best = twins[0] if len(twins) == 1 else told_apart(twins)
        self.like_storeys = []
        if best is None:
            self.like_storeys = sorted(float(twin.map_from_base[2, 3]) for twin in twins)
            self._twin_from_graph = twins[0].map_from_base @ pose.inverse(twins[0].query.map_from_anchor)
        return best

    def _is_reachable(self, match: Match) -> bool:
        """If the robot was lost by a pause between sessions, it cannot have gone far in that time.

        That does not hold from one run to the next: a computer's clock may have stood still while it was off.
        """
        graph = self._graph
        first = self._trail.start
        if first <= self._first_of_run or graph.islands[first - 1] != MAIN:
            return True
        last, keyframe = graph.keyframes[first - 1 : first + 1]
        pause = pause_between(last, keyframe)
        if last.session == keyframe.session:
            return self._keeps_height(match)
        if pause is None:
            return True
        began = match.map_from_base @ graph.between(len(graph) - 1, first)
        drift = MAX_DRIFT_PER_METRE * (graph.travel[-1] - graph.travel[first])
        reach = _MAX_SPEED * max(pause, MIN_PAUSE_SECONDS) + drift
        if len(self._trail) < MAX_TRAIL_KEYFRAMES:
            # It has most likely gone on into unmapped rooms, which may look like mapped ones.
            reach = min(reach, SAME_PLACE_RADIUS)
        way = began[:3, 3] - graph.poses[first - 1, :3, 3]
        return bool(np.linalg.norm(way[:2] if may_have_ridden(last, keyframe) else way) < reach)

    def _keeps_height(self, match: Match) -> bool:
        """A robot that has lost the map by going up or down is at odometry's height, not on a mapped twin."""
        graph, last_placed = self._graph, self._trail.start - 1
        if np.ptp(graph.poses[last_placed:, 2, 3]) < SAME_STOREY:
            return True
        return bool(abs(match.height_error) < SAME_STOREY + GATE_SIGMAS * np.sqrt(ride_variance(graph, last_placed)))


def _score(match: Match) -> float:
    return match.agreement.score


def _chi2(match: Match, covariance: Floats) -> float:
    correction = match.correction * _BUT_HEIGHT
    return float(correction @ np.linalg.solve(covariance, correction))


def _shows_enough(query: Submap) -> bool:
    return len(query.cloud.walls().outline(CELL)) * CELL >= _MIN_WALL_LENGTH


def _supports_hint(match: Match, hint: SearchGate, top_score: float) -> bool:
    """Whether a match near a hint is to be accepted.

    If the view lies wholly on the map and constrains every direction, only its total conflict is tested, since a
    passer-by in the map can raise that of one direction. If it lies partly off the map, or among other furniture, it
    must also be inside the hint's gate and have about the best score.
    """
    covered = match.agreement.overlap > _MIN_FULL_OVERLAP
    if covered and (match.is_consistent if len(match.free) else not match.conflicts):
        return True
    fits = match.is_consistent or match.fits_but_for_furniture
    among_the_best = match.agreement.score > top_score - _SCORE_NOISE
    return fits and hint.admits(match.correction * _BUT_HEIGHT, match.information) and among_the_best


def _is_conclusive(match: Match) -> bool:
    """Among moved furniture it takes a whole trail, since any room of the same shape would fit a few views."""
    if len(match.free):
        return False
    if match.is_consistent and match.agreement.score > MIN_SCORE:
        return True
    is_whole_trail = len(match.query.ends) == MAX_TRAIL_KEYFRAMES
    return is_whole_trail and match.fits_but_for_furniture and match.agreement.score > 0


def _is_unmoved(match: Match) -> bool:
    fits = _is_conclusive(match) or (match.fits_but_for_furniture and not len(match.free))
    return fits and bool((np.abs(match.correction) < _MAX_UNMOVED_CORRECTION).all())
