"""The odometry stage: observations and motion in, estimates and keyframes out, whatever the order and the clock do."""

import bisect
import math
from collections.abc import Callable
from dataclasses import replace

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.odometry.blindness import BlindnessMonitor
from planeslam_ros.odometry.direct import ChainedGuesses, KeyframeIcp
from planeslam_ros.odometry.estimator import Estimator
from planeslam_ros.odometry.odom_frame import OdomFrame
from planeslam_ros.odometry.outputs import Estimate, Keyframe
from planeslam_ros.odometry.papers.facet_window import FacetWindow
from planeslam_ros.odometry.papers.plane_pairs import PlanePairs
from planeslam_ros.odometry.session import Session
from planeslam_ros.odometry.smoother import Smoother
from planeslam_ros.settings import Settings

ESTIMATORS: dict[str, Callable[[Settings, MotionHistory, Notices], Estimator]] = {
    "smoother": Smoother,
    "keyframe-icp": KeyframeIcp,
    "plane-pairs": PlanePairs,
    "facet-window": FacetWindow,
    "front-end": ChainedGuesses,
}
PATIENCE = 0.25  # s of later observations for which one waits for the IMU, the wheels or another range sensor
JUMP_BACK, JUMP_AHEAD = 1.0, 10.0  # s; a stamp that is farther from the last is a stray, or the clock has jumped
LONGEST_PAUSE = 600.0  # s between two frames that still follow on from each other


class Odometry:
    """Puts observations in order, holds each until the motion covers it, and tracks it.

    Attributes:
        dropped: how many observations were left out for their stamps.
        odom: the published pose, which goes on from session to session.
    """

    def __init__(self, settings: Settings, notices: Notices, session: int = 0) -> None:
        self._settings, self._notices = settings, notices
        self._history = MotionHistory()
        self._waiting: list[Observation] = []
        self._suspect: Observation | None = None
        self.dropped = 0
        self.odom = OdomFrame()
        self._begin(session)

    def add_motion(self, motion: Motion) -> list[Estimate]:
        """Take a batch of IMU and wheel samples; returns the estimates that were waiting for it."""
        self._history.add(motion)
        return self._release()

    def add(self, observation: Observation) -> list[Estimate]:
        """Take an observation; returns the estimates that can be made now, oldest first."""
        # One far stamp is a stray. A second that follows on from it shows a silence, or that the clock has jumped.
        suspect, self._suspect, estimates = self._suspect, None, []
        if (
            suspect is not None
            and not self._is_near(observation)
            and 0 < observation.stamp - suspect.stamp < LONGEST_PAUSE
        ):
            estimates = [] if self._wheels_bridge(suspect.stamp) else self._start_afresh(suspect.stamp)
            self._queue(suspect)
        else:
            self._drop(suspect)
        if self._is_near(observation):
            self._queue(observation)
        else:
            self._suspect = observation
        return estimates + self._release()

    def drain(self) -> list[Estimate]:
        """Track all that is waiting, with the motion there is."""
        self._drop(self._suspect)
        waiting, self._waiting, self._suspect = self._waiting, [], None
        return [self._track(observation) for observation in waiting]

    def flush(self) -> Keyframe | None:
        """A keyframe that carries the frames since the last one, if there are any. Tracking may go on."""
        return self._session.flush()

    def reset(self) -> Keyframe | None:
        """Flush, and start the next session."""
        closing = self.flush()
        self.dropped += len(self._waiting)
        self._waiting = []
        self._begin(self._session.name + 1)
        return closing

    def _begin(self, name: int) -> None:
        estimator = ESTIMATORS[self._settings.odometry.estimator](self._settings, self._history, self._notices)
        self._session = Session(name, estimator, self.odom, self._settings.odometry)
        self._blindness = BlindnessMonitor(self._notices)
        self._newest: dict[str, float] = {}
        self._last: Estimate | None = None
        self._tracked = -math.inf

    def _is_near(self, observation: Observation) -> bool:
        return -JUMP_BACK < observation.stamp - max(self._newest.values(), default=observation.stamp) < JUMP_AHEAD

    def _start_afresh(self, stamp: float) -> list[Estimate]:
        """End the session. Its closing keyframe rides on its last estimate, which may thus come twice."""
        newest = max(self._newest.values())
        self._notices.warn(
            "clock jump",
            f"the stamps jumped by {stamp - newest:+.1f} s, as when a bag loops or a sensor comes back;"
            " odometry starts afresh, and the map so far is kept",
        )
        estimates = self.drain()
        last, closing = self._last, self.reset()
        if last is not None and closing is not None:
            estimates = [*estimates[:-1], replace(last, keyframe=closing)]
        return estimates

    def _wheels_bridge(self, stamp: float) -> bool:
        """Whether the wheels tell how the base moved in a silence of the range sensor that ends at this stamp."""
        rolling = self._last is not None and "wheels" in self._last.aid
        return rolling and stamp > self._tracked and self._history.wheels_at(stamp) is not None

    def _queue(self, observation: Observation) -> None:
        if observation.stamp <= self._newest.get(observation.sensor, -math.inf):
            self._drop(observation)
            return
        self._newest[observation.sensor] = observation.stamp
        if observation.stamp < self._tracked:  # a second sensor's first frame; from now on the other waits for it
            self.dropped += 1
        else:
            bisect.insort(self._waiting, observation, key=lambda waiting: waiting.stamp)

    def _drop(self, observation: Observation | None) -> None:
        if observation is not None:
            self.dropped += 1
            text = "a frame with a repeated or stray stamp was dropped; check the driver's clock"
            self._notices.warn("stray stamp", text)

    def _release(self) -> list[Estimate]:
        estimates = []
        while self._waiting and self._is_due(self._waiting[0]):
            estimates.append(self._track(self._waiting.pop(0)))
        return estimates

    def _is_due(self, observation: Observation) -> bool:
        stamp = observation.stamp
        if max(self._newest.values()) - stamp > PATIENCE:
            return True
        others_behind = any(0 < stamp - newest < PATIENCE for newest in self._newest.values())
        end = stamp + float(observation.times.max(initial=0.0))
        return not others_behind and not self._history.awaits(end, self._tracked if self._tracked > -math.inf else end)

    def _track(self, observation: Observation) -> Estimate:
        self._last = estimate = self._session.track(observation)
        self._tracked = observation.stamp
        self._blindness.check(estimate)
        return estimate
