"""When a frame becomes a keyframe."""

from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.odometry.estimators.estimator import TrackedFrame
from planeslam_ros.settings.odometry import OdometrySettings

MIN_MOVE_SHARE = 0.05  # of the keyframe spacing; even a novel view waits for this, or passers-by would add keyframes


class KeyframePolicy:
    """Each range sensor gets a keyframe after so much travel or turning, and when its view is novel."""

    def __init__(self, settings: OdometrySettings) -> None:
        self._settings = settings
        self._last_poses: dict[tuple[str, str], Pose] = {}
        self._has_seen_something: set[tuple[str, str]] = set()

    def is_due(self, frame: TrackedFrame, world_from_base: Pose) -> bool:
        """Whether this frame should become one."""
        source = frame.view.source
        if source not in self._last_poses or (source not in self._has_seen_something and len(frame.view.points)):
            return True
        distance, angle = pose.lengths(pose.difference(world_from_base, self._last_poses[source]))
        moved_share = max(distance / self._settings.keyframe_distance, angle / self._settings.keyframe_angle)
        may_have_moved_unseen = not frame.interval.aids and len(frame.degeneracy.translations) > 0
        return moved_share > 1.0 or (frame.novel and (moved_share > MIN_MOVE_SHARE or may_have_moved_unseen))

    def add(self, view: Observation, world_from_base: Pose) -> None:
        """This view has become a keyframe."""
        self._last_poses[view.source] = world_from_base
        if len(view.points):
            self._has_seen_something.add(view.source)
