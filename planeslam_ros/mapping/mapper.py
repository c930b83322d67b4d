"""The back end: keyframes in, a consistent map and `map_from_odom` out."""

import bisect
from functools import partial

import numpy as np

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.mapping import coverage, pruning
from planeslam_ros.mapping.chain import Chain
from planeslam_ros.mapping.graph import MAIN, PoseGraph
from planeslam_ros.mapping.hint import Hint
from planeslam_ros.mapping.live_pose import LivePose, Placement
from planeslam_ros.mapping.loops.closer import LoopCloser
from planeslam_ros.mapping.loops.detectors import DETECTORS
from planeslam_ros.mapping.loops.history import LoopHistory
from planeslam_ros.mapping.loops.index import PlaceIndex
from planeslam_ros.mapping.loops.trail import Trail
from planeslam_ros.mapping.map_search import MapSearch
from planeslam_ros.mapping.origin_gate import OriginGate
from planeslam_ros.mapping.relocaliser import Relocaliser
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.mapping.solver import Solver, solve
from planeslam_ros.mapping.uncertainty import SearchGate, fix_covariance
from planeslam_ros.odometry.outputs import FilterPose, Keyframe
from planeslam_ros.settings import Settings

RECENT_KEYFRAMES = 25
"""Odometry has itself registered a keyframe against about this many before it, so they close no loop."""

# The whole graph is optimised whenever it has grown by this factor, which costs a constant a keyframe.
_OPTIMISATION_GROWTH = 1.5
_PRUNING_GROWTH = 1.08  # likewise for pruning; the graph's size swings by this factor
_ISLAND_MARGIN = 2.0  # m between the map and a part that is not tied to it, so that the two are seen to be apart


class Mapper:
    """Builds a map, continues the stored map `prior`, or with `localize` only tracks in it.

    With `resume`, `prior` is what this very run had stored before its process ended, and the run goes on. If odometry
    has started afresh too, the robot may have been moved, and is not localised until its views show where it is.
    """

    def __init__(
        self,
        settings: Settings,
        notices: Notices,
        prior: Snapshot | None = None,
        localize: bool = False,
        resume: bool = False,
        *,
        solver: Solver = solve,
    ) -> None:
        inherited = 0
        if prior is not None:
            inherited = prior.inherited if resume else len(prior.keyframes)
        if localize and not inherited:
            raise PlaneslamError("there is no map to localise in; give --map the map.db of a run that mapped something")
        self._notices = notices
        self._localize = localize
        self._loops_enabled = settings.loops.enabled
        self._graph = graph = PoseGraph(prior, inherited, solver)
        self._pruned = () if prior is None else prior.pruned
        self._chain = Chain(graph)
        self._trail = Trail(graph)
        self._index = PlaceIndex(graph)
        self._coverage = coverage.Coverage(graph, self._index, RECENT_KEYFRAMES)
        self._history = LoopHistory(max(len(graph) - 1, 0))
        self._detector_kind = DETECTORS["auto" if localize else settings.loops.detector]
        self._closer = self._new_closer()
        search = MapSearch(graph, self._trail, self._index)
        self._relocaliser = Relocaliser(graph, self._trail, self._history, search, notices, localize)
        if resume and prior is not None:
            self._relocaliser.unlocated.update(prior.unlocated)
        self._optimised_at = len(graph)
        self._pruned_at = max(len(graph), pruning.KEPT_WITHOUT_POINTS)
        self._origin_gate = OriginGate(graph)
        self._live = LivePose()

    def add(self, keyframe: Keyframe) -> None:
        """Take odometry's next keyframe. One that came before is ignored."""
        if not self._chain.is_new(keyframe):
            return
        self._append(keyframe)
        if self._relocaliser.search():
            self._restart_history()
        self._close_loops()
        if self._relocaliser.check():
            self._restart_history()
        self._drop_redundant_points()
        if self._optimisation_is_due():
            self._optimise()
        if len(self._graph) > _PRUNING_GROWTH * self._pruned_at:
            self._prune()
        self._live.place(self.placement)

    def follow(self, frame: FilterPose) -> None:
        """Take odometry's next frame, and then add its keyframe. `map_from_odom` is then as of that frame."""
        self._live.follow(frame)

    def hint(self, map_from_base: Pose, covariance: Floats | None = None) -> None:
        """Say roughly where the robot is now, as RViz's `initialpose` does. Its z only chooses the storey.

        Along a direction that the view leaves free the hint is kept, with its 6x6 covariance: by default RViz's.
        """
        newest = self._live.newest
        self.take_hint(Hint.checked(map_from_base, covariance, None if newest is None else newest.odom_from_base))

    def take_hint(self, hint: Hint) -> None:
        """The same from a host that follows the frames itself."""
        if self._relocaliser.hint(hint):
            self._restart_history()
        self._live.place(self.placement)

    def finish(self) -> None:
        """Optimise the whole map, and say what could not be placed. More keyframes may follow."""
        self._coverage.free_memory()
        self._optimise()
        self._live.place(self.placement)
        apart = len(self._graph) - self._graph.islands.count(MAIN)
        if self._localize and self._relocaliser.lost:
            self._warn_not_localised("the map was searched, but the views fit")
        elif not self._localize and apart:
            self._warn_not_localised(f"{apart} keyframes lie beside the map, since they fit")

    @property
    def map_from_odom(self) -> Pose | None:
        """The correction of the latest session's odometry; None while not localised."""
        return self._live.map_from_odom

    @property
    def placement(self) -> Placement | None:
        """Where the newest keyframe is; None while not localised."""
        graph = self._graph
        fixed = self._history.last_full_closure
        if len(graph) == graph.inherited or self._relocaliser.lost:
            return None
        return Placement(
            graph.keyframes[-1], graph.poses[-1].copy(), graph.keyframes[fixed], fix_covariance(graph, fixed)
        )

    @property
    def gate(self) -> SearchGate:
        """The uncertainty of the newest keyframe: a cautious bound, against the stored map or the origin."""
        return self._origin_gate.of_newest()

    @property
    def covariance(self) -> Floats:
        """The same as 6x6 in the map's fixed axes."""
        return self.gate.covariance

    def snapshot(self) -> Snapshot:
        """The map as it is now."""
        graph = self._graph
        poses = graph.poses.copy() if self._localize else side_by_side(graph)
        unlocated = frozenset(self._relocaliser.unlocated)
        keyframes, ids = tuple(graph.keyframes), graph.ids.copy()
        return Snapshot(keyframes, poses, graph.edges(), graph.inherited, unlocated, ids, self._pruned)

    def take_changed(self) -> set[int] | None:
        """The keyframes that may differ from what they were at the last call, for one store; None for any."""
        graph = self._graph
        changed, graph.changed = graph.changed, set()
        has_islands = not self._localize and graph.has_islands  # which the snapshot lays beside the growing map
        return None if has_islands else changed

    def _new_closer(self) -> LoopCloser:
        return LoopCloser(self._graph, self._trail, self._detector_kind(self._graph, self._index), self._history)

    def _append(self, keyframe: Keyframe) -> None:
        continues = self._chain.continues(keyframe)
        self._chain.append(coverage.without_points(keyframe) if self._localize else keyframe)
        self._trail.extend(keyframe)
        if not continues:
            self._relocaliser.begin_session()
            self._restart_history()

    def _restart_history(self) -> None:
        self._history.restart(len(self._graph) - 1)

    def _close_loops(self) -> None:
        """Keyframes from before this stretch of travel are searched even with loops off: they say where it lies."""
        if self._localize:
            before = self._graph.inherited
        elif self._loops_enabled:
            before = max(self._trail.start, len(self._graph) - RECENT_KEYFRAMES)
        else:
            before = self._trail.start
        if before > 0 and (outcome := self._closer.close(before)) is not None:
            self._history.record(outcome)

    def _drop_redundant_points(self) -> None:
        """Test the keyframe that has just ceased to be recent: by now closures have put it in its place."""
        graph = self._graph
        k = len(graph) - 1 - RECENT_KEYFRAMES
        if k < graph.inherited or not len(graph.keyframes[k].points):
            return
        self._coverage.shed(k)

    def _prune(self) -> None:
        """Take the keyframes out of the graph that it no longer needs. Their frames stay in the trajectory."""
        graph = self._graph
        needed = {self._history.last_closure, self._history.last_full_closure, self._trail.start - 1, self._trail.start}
        if anchors := pruning.choose(graph, needed, may_prune_inherited=not self._localize):
            self._pruned += (self.snapshot().batch_of(anchors),)
            kept = [k for k in range(len(graph)) if k not in anchors]
            place_of = partial(bisect.bisect_left, kept)
            graph.keep(kept)
            for follower in (self._trail, self._history, self._relocaliser):
                follower.renumber(place_of)
            self._chain.forget_pruned()
            self._closer = self._new_closer()
            self._optimised_at = place_of(self._optimised_at)
        self._pruned_at = len(graph)

    def _optimisation_is_due(self) -> bool:
        size = len(self._graph) - self._graph.inherited
        optimised_size = self._optimised_at - self._graph.inherited
        return size > _OPTIMISATION_GROWTH * max(optimised_size, RECENT_KEYFRAMES)

    def _optimise(self) -> None:
        self._graph.optimise()
        self._optimised_at = len(self._graph)

    def _warn_not_localised(self, what: str) -> None:
        remedy = "move on through mapped rooms, or give an initial pose"
        self._notices.warn("not localised", f"not localised: {what} no one place in it; {remedy}")


def side_by_side(graph: PoseGraph) -> Floats:
    """The poses, with each island moved clear of the map along x, so that it cannot be drawn over it."""
    poses = graph.poses.copy()
    if not graph.has_islands:
        return poses
    rightmost = None
    for island in sorted(set(graph.islands)):
        members = graph.members(island)
        ranges = np.array([graph.max_ranges[k] for k in members])
        low = (poses[members, 0, 3] - ranges).min()
        high = (poses[members, 0, 3] + ranges).max()
        shift = 0.0 if rightmost is None else np.ceil(rightmost + _ISLAND_MARGIN - low)
        poses[members, 0, 3] += shift
        rightmost = high + shift
    return poses
