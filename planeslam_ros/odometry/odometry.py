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
from planeslam_ros.odometry.clocks import SensorClocks, Source
from planeslam_ros.odometry.estimators.auto import Smoother
from planeslam_ros.odometry.estimators.cho import PlanePairs
from planeslam_ros.odometry.estimators.estimator import Estimator
from planeslam_ros.odometry.estimators.ismail import ChainedGuesses
from planeslam_ros.odometry.estimators.nashed import FacetWindow
from planeslam_ros.odometry.estimators.zhao import KeyframeIcp
from planeslam_ros.odometry.level import is_own_base
from planeslam_ros.odometry.odom_frame import OdomFrame
from planeslam_ros.odometry.outputs import Estimate, Keyframe
from planeslam_ros.odometry.preprocessing.preprocessor import Preprocessor
from planeslam_ros.odometry.session import Session
from planeslam_ros.settings import Settings

ESTIMATORS: dict[str, Callable[[Settings, MotionHistory, Notices], Estimator]] = {
    "smoother": Smoother,
    "keyframe-icp": KeyframeIcp,
    "plane-pairs": PlanePairs,
    "facet-window": FacetWindow,
    "front-end": ChainedGuesses,
}
MAX_WAIT_SECONDS = 0.25  # of later observations, for which one waits for the aids or another range sensor to catch up
MAX_IMU_START_SECONDS = 0.5  # that a bare sensor's first frame waits for an IMU: a late start, then its units' test
MAX_BACK_SECONDS = 1.0  # no two sensors' queues differ by more, so an earlier stamp is a stray or the clock has jumped
MAX_AHEAD_SECONDS = 10.0  # likewise ahead; the IMU cannot bridge a longer silence
MAX_PAUSE_SECONDS = 600.0  # between two far stamps that still follow on from each other; two strays seldom come nearer


class Odometry:
    """Puts observations in order, holds each until the motion covers it, and tracks it.

    Attributes:
        dropped: how many observations were left out for their stamps.
        odom: the published pose, which goes on from session to session.
    """

    def __init__(self, settings: Settings, notices: Notices, session: int = 0, expects_imu: bool = False) -> None:
        """`expects_imu` lets the first frame of a sensor that is its own base wait a moment for the IMU."""
        self._expects_imu = expects_imu and settings.imu.enabled
        self._settings = settings
        self._notices = notices
        self._history = MotionHistory()
        self._clocks = SensorClocks(settings, self._history, notices)
        self._preprocessors: dict[Source, Preprocessor] = {}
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
        if not self._clocks.admits(observation):
            self.dropped += 1
            return []
        if self._last is None:
            self._forget_other_clocks()
        observation = self._preprocessor(observation).prepare(observation)
        estimates = self._resolve_far_stamp(observation)
        if self._is_near(observation):
            self._queue(observation)
        else:
            self._suspect = observation
        return estimates + self._release()

    @property
    def is_consistent(self) -> bool:
        """Whether the predictions have held of late."""
        return self._session.is_consistent

    @property
    def needs_guess(self) -> bool:
        """Whether the front ends should guess the motion of their next frames."""
        return self._session.needs_guess

    @property
    def awaited_stamp(self) -> float | None:
        """Up to which the next frame lacks the aids' samples; None if none waits for those."""
        if not (self._waiting and self._awaits_motion(self._waiting[0])):
            return None
        return _end_of(self._waiting[0]) + max(self._history.imu_delay, 0.0)

    def is_set_aside(self, source: Source) -> bool:
        """Whether this range sensor's frames are left out for their clock."""
        return self._clocks.is_set_aside(source)

    def renew(self, motion: Motion) -> None:
        """An aid has been calibrated. Take its recent samples anew, and forget all that was learnt of it."""
        self._history.replace(motion)
        self._session.renew(imu=len(motion.imu) > 0)

    def drain(self) -> list[Estimate]:
        """Track all that is waiting, with the motion there is."""
        self._drop(self._suspect)
        self._suspect = None
        waiting, self._waiting = self._waiting, []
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
        self._session = Session(name, estimator, self.odom, self._settings.odometry, self._notices)
        self._blindness = BlindnessMonitor(self._notices)
        self._newest_stamps: dict[Source, float] = {}
        self._last: Estimate | None = None
        self._tracked_stamp = -math.inf

    def _preprocessor(self, observation: Observation) -> Preprocessor:
        source = observation.source
        if source not in self._preprocessors:
            self._preprocessors[source] = Preprocessor(source, self._settings, self._history, self._notices)
        return self._preprocessors[source]

    def _forget_other_clocks(self) -> None:
        """Before anything is tracked, a sensor that has been set aside leaves no trace."""
        kept = [waiting for waiting in self._waiting if waiting.source in self._clocks.admitted]
        self.dropped += len(self._waiting) - len(kept)
        self._waiting = kept
        self._newest_stamps = {key: stamp for key, stamp in self._newest_stamps.items() if key in self._clocks.admitted}

    def _is_near(self, observation: Observation) -> bool:
        ahead = observation.stamp - max(self._newest_stamps.values(), default=observation.stamp)
        return -MAX_BACK_SECONDS < ahead < MAX_AHEAD_SECONDS

    def _resolve_far_stamp(self, following: Observation) -> list[Estimate]:
        """One far stamp is a stray. A second that follows on from it shows a silence, or that the clock has jumped."""
        suspect, self._suspect = self._suspect, None
        if suspect is None:
            return []
        if self._is_near(following) or not 0 < following.stamp - suspect.stamp < MAX_PAUSE_SECONDS:
            self._drop(suspect)
            return []
        estimates = [] if self._wheels_bridge(suspect.stamp) else self._start_afresh(suspect.stamp)
        self._queue(suspect)
        return estimates

    def _start_afresh(self, stamp: float) -> list[Estimate]:
        """End the session. Its closing keyframe rides on its last estimate, which may thus come twice."""
        newest = max(self._newest_stamps.values())
        self._notices.warn(
            "clock jump",
            f"the stamps jumped by {stamp - newest:+.1f} s, as when a bag loops or a sensor comes back;"
            " odometry starts afresh, and the map so far is kept",
        )
        estimates = self.drain()
        last = self._last
        closing = self.reset()
        if last is not None and closing is not None:
            estimates = [*estimates[:-1], replace(last, keyframe=closing)]
        return estimates

    def _wheels_bridge(self, stamp: float) -> bool:
        """Whether the wheels tell how the base moved in a silence of the range sensor that ends at this stamp."""
        had_wheels = self._last is not None and "wheels" in self._last.aid
        return had_wheels and stamp > self._tracked_stamp and self._history.wheels_at(stamp) is not None

    def _queue(self, observation: Observation) -> None:
        if observation.stamp <= self._newest_stamps.get(observation.source, -math.inf):
            self._drop(observation)
            return
        self._newest_stamps[observation.source] = observation.stamp
        if observation.stamp < self._tracked_stamp:  # a second sensor's first frame; from now on the other waits for it
            self.dropped += 1
            self._clocks.leave_out(observation, max(self._newest_stamps.values()) - observation.stamp)
        else:
            self._clocks.keep(observation)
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
        waited = max(self._newest_stamps.values()) - stamp
        if waited <= MAX_IMU_START_SECONDS and self._needs_gravity(observation):
            return False
        if waited > MAX_WAIT_SECONDS:
            return True
        if any(0 < stamp - newest < MAX_WAIT_SECONDS for newest in self._newest_stamps.values()):
            return False  # another range sensor may yet send an earlier frame
        if self._last is None and self._clocks.differs_from_aids(stamp):
            return False  # another range sensor may yet turn out to keep their clock
        return not self._awaits_motion(observation)

    def _awaits_motion(self, observation: Observation) -> bool:
        end = _end_of(observation)
        return self._history.awaits(end, since=self._tracked_stamp if self._tracked_stamp > -math.inf else end)

    def _needs_gravity(self, observation: Observation) -> bool:
        """Whether this frame would found `odom` with no word on which way is up, which an IMU may yet bring."""
        may_come = self._expects_imu and not len(self._history.imu)
        return self.odom.odom_from_base is None and may_come and is_own_base(observation)

    def _track(self, observation: Observation) -> Estimate:
        estimate = self._preprocessor(observation).track(observation, self._session)
        self._last = estimate
        self._tracked_stamp = observation.stamp
        self._blindness.check(estimate)
        return estimate


def _end_of(observation: Observation) -> float:
    return observation.stamp + max(observation.span[1], 0.0)
