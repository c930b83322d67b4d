"""The back end: keyframes in, a consistent map and `map_from_odom` out."""

import numpy as np

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping import coverage
from planeslam_ros.mapping.chain import Chain
from planeslam_ros.mapping.graph import MAIN, PoseGraph
from planeslam_ros.mapping.localisation import Localiser
from planeslam_ros.mapping.loops.closer import LoopCloser
from planeslam_ros.mapping.loops.detectors import DETECTORS
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.submap import Trail
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.mapping.uncertainty import window_between
from planeslam_ros.odometry.outputs import Keyframe
from planeslam_ros.odometry.record import are_rigid
from planeslam_ros.settings import Settings

RECENT = 25
"""Odometry has itself registered a keyframe against about this many before it, so they close no loop."""

_PROBATION = 30  # keyframes for which a new session may still turn out to be elsewhere
_CONTRADICTIONS = 3  # that mean the robot is not where it was thought to be
_GROWTH = 1.5  # the whole graph is optimised whenever it has grown by this factor, which costs a constant a keyframe
_EAGER_SEARCHES = 24  # keyframes after getting lost at each of which the map is searched; then at every fourth
_MARGIN = 2.0  # metres between the map and a part that is not tied to it


class Mapper:
    """Builds a map, continues the stored map `prior`, or with `localize` only tracks in it.

    With `resume`, `prior` is what this very run had stored before its process ended, and the run goes on.
    """

    def __init__(
        self,
        settings: Settings,
        notices: Notices,
        prior: Snapshot | None = None,
        localize: bool = False,
        resume: bool = False,
    ) -> None:
        inherited = 0 if prior is None else prior.inherited if resume else len(prior.keyframes)
        if localize and not inherited:
            raise PlaneslamError("there is no map to localise in; give --map the map.db of a run that mapped something")
        self._notices, self._localize, self._loops = notices, localize, settings.loops.enabled
        self._graph = graph = PoseGraph(prior, inherited)
        self._chain, self._trail, self._index = Chain(graph), Trail(graph), PlaceIndex(graph)
        detector = DETECTORS["auto" if localize else settings.loops.detector](graph, self._index)
        self._closer = LoopCloser(graph, self._trail, detector)
        self._localiser = Localiser(graph, self._trail, self._index)
        self._unlocated = set(prior.unlocated) if resume and prior is not None else set()
        self._hint: Pose | None = None
        self._hinted = False
        self._optimised_at = len(graph)

    def add(self, keyframe: Keyframe) -> None:
        """Take odometry's next keyframe. One that came before is ignored."""
        if not self._chain.is_new(keyframe):
            return
        self._append(keyframe)
        if self._is_lost():
            self._relocalise()
        self._close_loops()
        if self._was_carried_off():
            self._get_lost()
        self._shed_points()
        if len(self._graph) - self._graph.inherited > _GROWTH * max(self._optimised_at - self._graph.inherited, RECENT):
            self._optimise()

    def hint(self, map_from_base: Pose) -> None:
        """Say roughly where the robot is, as RViz's `initialpose` does. Only x, y and heading count."""
        if not are_rigid(map_from_base[None]):
            raise PlaneslamError("the initial pose is not a finite rigid motion; send it again")
        self._hint = map_from_base
        if len(self._trail):
            self._take_hint()
            self._relocalise()

    def finish(self) -> None:
        """Optimise the whole map, and say what could not be placed. More keyframes may follow."""
        self._optimise()
        graph = self._graph
        if self._localize and self._is_lost():
            text = "not localised: no one place in the map fits what was seen; move on or give an initial pose"
            self._notices.warn("not localised", text)
        elif not self._localize and (apart := len(graph) - graph.islands.count(MAIN)):
            text = (
                f"not localised: {apart} keyframes match no one place in the map and lie beside it; lead the robot back"
            )
            self._notices.warn("not localised", text + " through mapped rooms, or give an initial pose")

    @property
    def map_from_odom(self) -> Pose | None:
        """The correction of the latest session's odometry; None while not localised."""
        graph = self._graph
        if len(graph) == graph.inherited or self._is_lost():
            return None
        return graph.poses[-1] @ pose.inverse(graph.keyframes[-1].odom_from_base)

    @property
    def covariance(self) -> Floats:
        """6x6, of the latest keyframe in the map's fixed axes: a cautious bound, against the stored map or origin."""
        return window_between(self._graph, MAIN, len(self._graph) - 1).covariance

    def snapshot(self) -> Snapshot:
        """The map as it is now."""
        graph = self._graph
        poses = graph.poses.copy() if self._localize else _side_by_side(graph)
        return Snapshot(tuple(graph.keyframes), poses, graph.edges(), graph.inherited, frozenset(self._unlocated))

    def _append(self, keyframe: Keyframe) -> None:
        graph = self._graph
        if not self._chain.continues(keyframe):
            self._trail.start = len(graph)
        self._chain.append(coverage.without_points(keyframe) if self._localize else keyframe)
        self._trail.extend(keyframe)
        if self._trail.start == len(graph) - 1:
            self._closer.reset()
            self._hinted = False
        if self._localize and self._is_lost():
            self._unlocated.add(len(graph) - 1)
        if self._hint is not None:
            self._take_hint()

    def _is_lost(self) -> bool:
        return bool(self._graph.islands) and self._graph.islands[-1] != MAIN

    def _close_loops(self) -> None:
        """Keyframes from before this stretch of travel are searched even with loops off: they say where it lies."""
        if self._localize:
            before = self._graph.inherited
        else:
            before = max(self._trail.start, len(self._graph) - RECENT) if self._loops else self._trail.start
        if before > 0:
            self._closer.close(before)

    def _was_carried_off(self) -> bool:
        """Within one run a contradiction means drift, for a closure to mend; in a known map it means another place."""
        contradicted, start = self._closer.contradicted, self._trail.start
        if len(contradicted) < _CONTRADICTIONS or self._is_lost():
            return False
        just_tied = contradicted[0] - self._closer.closed_at < RECENT
        return (self._graph.inherited > 0 and just_tied) or (start > 0 and contradicted[0] - start < _PROBATION)

    def _get_lost(self) -> None:
        first = self._closer.contradicted[0]
        self._cut(self._trail.start if self._closer.closed_at <= self._trail.start else first)
        self._notices.warn("lost", "not localised: the surroundings are not what the map has here; searching the map")
        self._relocalise()

    def _cut(self, first: int) -> None:
        self._graph.cut(first)
        self._trail.start, self._hinted = first, False
        self._closer.reset()
        if self._localize:
            self._unlocated.update(range(first, len(self._graph)))

    def _take_hint(self) -> None:
        """Lay the latest travel where the hint says, as an island that the next search starts from."""
        graph, hint, self._hint = self._graph, self._hint, None
        if hint is None or len(graph) == 1:
            return
        if not self._is_lost():
            self._cut(max(min(self._closer.contradicted, default=len(graph) - 1), 1))
        here = graph.poses[-1]
        turn = pose.planar(0.0, 0.0, _heading(hint) - _heading(here))
        turn[:2, 3] = hint[:2, 3] - turn[:2, :2] @ here[:2, 3]
        graph.move(graph.islands[-1], turn)
        self._hinted = True

    def _relocalise(self) -> None:
        lost_for = len(self._graph) - self._trail.start
        if not self._is_lost() or not (self._hinted or lost_for <= _EAGER_SEARCHES or lost_for % 4 == 0):
            return
        match = (self._localiser.locate(hinted=True) if self._hinted else None) or self._localiser.locate(hinted=False)
        if match is not None:
            self._graph.join(match.edge())
            self._localiser.forget()
            self._closer.reset()
            self._hinted = False

    def _shed_points(self) -> None:
        """Judge the keyframe that has just ceased to be recent: by now closures have put it in its place."""
        graph = self._graph
        k = len(graph) - 1 - RECENT
        if k < graph.inherited or not len(graph.keyframes[k].points):
            return
        if coverage.is_redundant(graph, self._index, k, max(k - RECENT, graph.inherited)):
            graph.keyframes[k] = coverage.without_points(graph.keyframes[k])

    def _optimise(self) -> None:
        self._graph.optimise()
        self._optimised_at = len(self._graph)


def _heading(map_from_base: Pose) -> float:
    """Of the x axis; but of the z axis for a camera's optical frame, which lies on its side."""
    forward = map_from_base[:2, 2 if abs(map_from_base[2, 2]) < abs(map_from_base[2, 1]) else 0]
    return float(np.arctan2(forward[1], forward[0]))


def _side_by_side(graph: PoseGraph) -> Floats:
    """The poses, with each island moved clear of the map along x, so that it cannot be drawn over it."""
    poses, islands = graph.poses.copy(), sorted(set(graph.islands))
    edge = None
    for island in islands if len(islands) > 1 else ():
        members = graph.members(island)
        reach = np.array([graph.reaches[k] for k in members])
        low, high = (poses[members, 0, 3] - reach).min(), (poses[members, 0, 3] + reach).max()
        shift = 0.0 if edge is None else np.ceil(edge + _MARGIN - low)
        poses[members, 0, 3] += shift
        edge = high + shift
    return poses
