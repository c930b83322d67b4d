"""Range sensors whose clocks differ. Their frames cannot be put in one order, so one of them is set aside."""

import math

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation, Sensor
from planeslam_ros.inertial.history import MotionHistory
from planeslam_ros.settings import Settings, section_name

Source = tuple[Sensor, str]

MAX_APART_SECONDS = 1.0  # between stamps that arrive together on one clock; no two sensors' queues differ by more
MAX_SILENT_SECONDS = 1.0  # by another sensor's stamps, after which a sensor's clock is no longer the one to keep to
FRAMES_TO_WARN = 10  # of one sensor in a row that are left out; fewer may be a backlog, or a jump of both clocks


class SensorClocks:
    """Admits each sensor's frames while its stamps are near those of the others that are running.

    Attributes:
        admitted: the latest stamp of each sensor that keeps to the clock.
    """

    def __init__(self, settings: Settings, history: MotionHistory, notices: Notices) -> None:
        self._settings = settings
        self._history = history
        self._notices = notices
        self.admitted: dict[Source, float] = {}
        self._alone_since: dict[Source, float] = {}  # of each other sensor, its first stamp since one of those came
        self._left_out: dict[Source, int] = {}  # frames in a row

    def admits(self, observation: Observation) -> bool:
        """Whether odometry should take this frame. A sensor's own jumps are for odometry to follow."""
        source, stamp = observation.source, observation.stamp
        if self.admitted and source not in self.admitted:
            behind = self._clock(observation) - stamp
            if abs(behind) > MAX_APART_SECONDS:
                if not self._should_take_over(observation):
                    self.leave_out(observation, behind)
                    return False
                self.admitted.clear()
        self.admitted[source] = stamp
        self._alone_since.clear()
        return True

    def leave_out(self, observation: Observation, behind: float) -> None:
        """Count a frame that is so many seconds behind the other sensors, and name a sensor whose frames all are."""
        source = observation.source
        self._left_out[source] = self._left_out.get(source, 0) + 1
        if self._left_out[source] == FRAMES_TO_WARN:
            name, offset = section_name(*source), self._settings.of(*source).time_offset + behind
            self._notices.warn(
                f"clock of {name}",
                f"{name} is not used while its stamps are {-behind:+.2f} s from the other range sensors'; put all on"
                f" one clock, or set {name}.time_offset: {offset:.1f}, give or take a frame, if this one is at fault",
            )

    def is_set_aside(self, source: Source) -> bool:
        """Whether this sensor's frames have been left out for a while."""
        return self._left_out.get(source, 0) >= FRAMES_TO_WARN

    def keep(self, observation: Observation) -> None:
        """This frame is in time."""
        self._left_out.pop(observation.source, None)

    def differs_from_aids(self, stamp: float) -> bool:
        """Whether there are samples of an IMU or of wheels, and none of their latest is near this stamp."""
        return MAX_APART_SECONDS < self._from_aids(stamp) < math.inf

    def _clock(self, observation: Observation) -> float:
        """Of the admitted sensors' latest stamps, the nearest: one of them may have fallen silent long ago."""
        return min(self.admitted.values(), key=lambda stamp: abs(stamp - observation.stamp))

    def _should_take_over(self, observation: Observation) -> bool:
        """Whether the others have fallen silent, or the IMU or the wheels keep this sensor's clock and not theirs."""
        stamp = observation.stamp
        if abs(stamp - self._alone_since.setdefault(observation.source, stamp)) > MAX_SILENT_SECONDS:
            return True
        return self._from_aids(stamp) < MAX_APART_SECONDS / 2 and all(
            map(self.differs_from_aids, self.admitted.values())
        )

    def _from_aids(self, stamp: float) -> float:
        aids = (rows for rows in (self._history.imu, self._history.wheels) if len(rows))
        return min((abs(float(rows[-1, 0]) - stamp) for rows in aids), default=math.inf)
