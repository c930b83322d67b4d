"""Reading a recording through without tracking, to learn each sensor's rate and those faults that show so."""

import statistics
from collections import deque
from collections.abc import Callable

import numpy as np

from planeslam_ros.errors import Notices
from planeslam_ros.inertial.conditioning import Conditioner
from planeslam_ros.recordings.recording import Recording
from planeslam_ros.sensors.measurements import DepthImage, ImuSample, Measurement, Scan, Sweep, WheelSample
from planeslam_ros.sensors.points import are_returns

_SENSORS = {DepthImage: "depth", Sweep: "lidar", Scan: "laser", ImuSample: "imu", WheelSample: "wheels"}
_AIDS = frozenset({"imu", "wheels"})
_GAP_PERIODS = 10
_LAGS_KEPT = 1000
CLOCK_APART = 1.0
"""Seconds between a frame's stamp and an aid's latest. Beyond it, the clocks differ."""


class Stream:
    """The timing of one sensor. `backward` counts stamps that did not rise, and `empty` frames without a return."""

    def __init__(self, first: Measurement) -> None:
        self.first, self.latest = first, first.stamp
        self.sensor = _SENSORS[type(first)]
        self.count, self.backward, self.empty = 1, 0, 0
        self.longest_gap = 0.0
        self._steps, self._seconds = 0, 0.0

    def add(self, stamp: float) -> None:
        """Note the next stamp."""
        step, self.latest, self.count = stamp - self.latest, stamp, self.count + 1
        if step > 0:
            self._steps, self._seconds = self._steps + 1, self._seconds + step
            self.longest_gap = max(self.longest_gap, step)
        else:
            self.backward += 1

    @property
    def rate(self) -> float:
        """In Hz, apart from the longest gap where that is one; 0 for a single sample."""
        others = self._seconds - self.longest_gap
        if self._steps > 1 and self.longest_gap * (self._steps - 1) > _GAP_PERIODS * others > 0:
            return (self._steps - 1) / others
        return self._steps / self._seconds if self._steps else 0.0


def read_through(recording: Recording, on_frame: Callable[[], object]) -> dict[str, Stream]:
    """Every sensor's stream, by its kind and any frame that tells it apart. Faults go to the recording's notices."""
    streams: dict[str, Stream] = {}
    conditioner = Conditioner(recording.settings, recording.notices)
    fresh: dict[str, float] = {}
    lags: dict[str, deque[float]] = {aid: deque(maxlen=_LAGS_KEPT) for aid in _AIDS}
    for measurement in recording.measurements():
        sensor = f"{_SENSORS[type(measurement)]} {getattr(measurement, 'frame', '').lstrip('/')}".strip()
        if sensor in streams:
            streams[sensor].add(measurement.stamp)
        else:
            streams[sensor] = Stream(measurement)
        if isinstance(measurement, ImuSample | WheelSample):
            conditioner.add(measurement)
            fresh[sensor] = measurement.stamp
        else:
            conditioner.take()
            on_frame()
            streams[sensor].empty += _is_empty(measurement)
            offset = recording.settings.of(streams[sensor].sensor, measurement.frame).time_offset
            for aid in list(fresh):
                lags[aid].append(measurement.stamp + offset - fresh.pop(aid))
    conditioner.take()
    first_frame = min(stream.first.stamp for sensor, stream in streams.items() if sensor not in _AIDS)
    for sensor, stream in streams.items():
        if not stream.first.placed:
            text = f"{sensor}: no transform places it; a run calibrates it, if the motion allows"
            recording.notices.warn(f"mount of {sensor}", text)
        if sensor not in _AIDS:
            _judge_frames(sensor, stream, recording.notices)
        else:  # where the two never arrive side by side, only their beginnings can be compared
            lag = statistics.median(lags[sensor]) if len(lags[sensor]) > 1 else first_frame - stream.first.stamp
            _judge_clock(sensor, lag, getattr(recording.settings, aid).time_offset, recording.notices)
    return streams


def _is_empty(frame: DepthImage | Sweep | Scan) -> bool:
    if isinstance(frame, DepthImage):
        with np.errstate(invalid="ignore"):
            return not ((frame.depth > 0) & (frame.depth < np.iinfo(np.uint16).max)).any()
    return not (are_returns(frame.points) if isinstance(frame, Sweep) else np.isfinite(frame.ranges)).any()


def _judge_clock(aid: str, lag: float, offset: float, notices: Notices) -> None:
    apart = abs(lag - offset)
    if apart > CLOCK_APART:
        remedy = f"set {aid}.time_offset to about {lag:.2f} or let a run find it"
        notices.warn(f"clock of {aid}", f"{aid}: its clock is {apart:.6g} s off the range sensor's; {remedy}")


def _judge_frames(sensor: str, stream: Stream, notices: Notices) -> None:
    if stream.empty:
        text = f"{sensor}: {stream.empty} of {stream.count} frames have no return at all; uncover the sensor"
        notices.warn(f"empty frames of {sensor}", text)
    if stream.backward:
        text = f"{sensor}: {stream.backward} stamps repeat or step back; a run drops strays and follows jumps"
        notices.warn(f"stamps of {sensor}", text)
    if stream.longest_gap * stream.rate > _GAP_PERIODS:
        notices.warn(f"gap of {sensor}", f"{sensor}: it was silent for {stream.longest_gap:.3g} s")
