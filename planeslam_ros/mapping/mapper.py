"""The back end: keyframes in, a consistent map and `map_from_odom` out."""

from planeslam_ros.errors import Notices
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.mapping.chain import Chain
from planeslam_ros.mapping.graph import MAIN, PoseGraph
from planeslam_ros.mapping.snapshot import Snapshot
from planeslam_ros.odometry.outputs import Keyframe
from planeslam_ros.settings import Settings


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
        self._graph = PoseGraph(prior, inherited)
        self._chain = Chain(self._graph)

    def add(self, keyframe: Keyframe) -> None:
        """Take odometry's next keyframe. One that came before is ignored."""
        if self._chain.is_new(keyframe):
            self._chain.append(keyframe)

    def hint(self, map_from_base: Pose) -> None:
        """Say roughly where the robot is now."""

    def finish(self) -> None:
        """Optimise the whole map. More keyframes may follow."""
        self._graph.optimise()

    @property
    def map_from_odom(self) -> Pose | None:
        """The correction of the latest session's odometry; None while not localised."""
        graph = self._graph
        if len(graph) == graph.inherited or graph.islands[-1] != MAIN:
            return None
        return graph.poses[-1] @ pose.inverse(graph.keyframes[-1].odom_from_base)

    def snapshot(self) -> Snapshot:
        """The map as it is now."""
        graph = self._graph
        return Snapshot(tuple(graph.keyframes), graph.poses.copy(), graph.edges(), graph.inherited)
