"""The self filter: it learns where one sensor sees the robot's own parts, and takes those points out."""

from collections import deque

import numpy as np
from scipy.spatial import cKDTree

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Bools, Floats
from planeslam_ros.odometry.matching.cropping import cropped
from planeslam_ros.odometry.preprocessing.riding import SAME_PLACE, View, is_near, motion_since, riding_points
from planeslam_ros.settings.odometry import OdometrySettings

STEP_DISTANCE, STEP_ANGLE = 0.1, 0.1  # m and rad between the views that are compared: more than SAME_PLACE nearby
VIEWS = 6  # that are kept, so that a turn on the spot carries a near post beyond the search for its surface
MIN_SCORE = 2  # steps at which a part was seen to ride, from which it is left out; once can be a passer-by
FIRM_SCORE = 6  # under it, a step that shows nothing counts against a place, as clutter rides by chance now and then
SURE_SCORE = 20  # the most: two metres, after which the user is told
ABSENT_PENALTY = 2  # on the score at a step that finds the place empty, so that a trolley that is left is forgotten
FIRST_STEPS = 20  # that are all scored, since most parts are there from the start
QUIET_STRIDE = 4  # later, while no place is known, every so many are, which finds a new part at most 0.3 m later
PART_SPACING = SAME_PLACE / 2  # m between the places that are remembered, so that they cover a part with a margin
MIN_FACET_SHARE = 0.5  # of a facet's points that must be left; the rest of a riding panel is no plane of the building


class SelfFilter:
    """Remembers places on the base, each with a score of how long something has ridden there."""

    def __init__(self, settings: OdometrySettings, notices: Notices) -> None:
        self._settings = settings
        self._notices = notices
        self._views: deque[View] = deque(maxlen=VIEWS)
        self._places = np.zeros((0, 3))
        self._scores = np.zeros(0, int)
        self._parts: cKDTree | None = None
        self._steps = 0
        self._told = False

    def crop(self, observation: Observation) -> Observation:
        """The observation without the points over the footprint."""
        if not self._settings.footprint:
            return observation
        low, high = np.sort(np.reshape(self._settings.footprint, (2, 2))).T
        xy = observation.points[:, :2]
        return _without(observation, ((xy >= low) & (xy <= high)).all(1))

    def apply(self, observation: Observation) -> Observation:
        """The observation without the points on the parts that have been learnt."""
        if self._parts is None:
            return observation
        return _without(observation, is_near(observation.points, self._parts, SAME_PLACE))

    def learn(self, view: View) -> None:
        """Take an observation that has been tracked, with the parts still in it."""
        if not self._settings.self_filter or not len(view.observation.points):
            return
        if self._views:
            distance, angle = pose.lengths(pose.to_vector(motion_since(self._views[0], view)))
            if distance < STEP_DISTANCE and angle < STEP_ANGLE:
                return
            self._steps += 1
            if len(self._places) or self._steps < FIRST_STEPS or self._steps % QUIET_STRIDE == 0:
                self._score(view, riding_points(view, self._views))
        self._views.appendleft(view)
        if not self._told and self._scores.max(initial=0) == SURE_SCORE:
            self._tell(view.observation)

    def forget_views(self) -> None:
        """The poses start afresh. What has been learnt stays."""
        self._views.clear()

    def _score(self, view: View, riding: Floats) -> None:
        if not len(riding) and not len(self._places):
            return
        rides = is_near(self._places, cKDTree(riding), SAME_PLACE)
        self._scores[~rides & (self._scores < FIRM_SCORE)] -= 1
        self._scores[rides] += 1
        self._scores[~view.has_points_at(self._places)] -= ABSENT_PENALTY
        kept = self._scores > 0
        new = riding[~is_near(riding, cKDTree(self._places[kept]), PART_SPACING)]
        self._places = np.concatenate((self._places[kept], new))
        self._scores = np.concatenate((self._scores[kept].clip(max=SURE_SCORE), np.ones(len(new), int)))
        parts = self._places[self._scores >= MIN_SCORE]
        self._parts = cKDTree(parts) if len(parts) else None

    def _tell(self, observation: Observation) -> None:
        self._told = True
        parts = np.vstack((self._places[self._scores >= FIRM_SCORE], observation.base_from_sensor[:3, 3]))
        box = np.c_[parts.min(0) - SAME_PLACE, parts.max(0) + SAME_PLACE][:2].ravel()
        self._notices.warn(
            f"parts seen by {observation.sensor}",
            f"the {observation.sensor} sensor sees something that rides with it, which is left out of tracking and"
            f" the map; odometry.footprint={','.join(f'{edge:.2f}' for edge in box)} leaves it out from the start",
        )


def _without(seen: Observation, dropped: Bools) -> Observation:
    return cropped(seen, ~dropped, MIN_FACET_SHARE) if dropped.any() else seen
