"""Reading a recording through without tracking, to learn each sensor's rate and faults."""

import math
from collections.abc import Callable

from planeslam_ros.errors import Notices
from planeslam_ros.inertial.conditioning import Conditioner
from planeslam_ros.recordings.recording import Recording
from planeslam_ros.sensors.measurements import DepthImage, ImuSample, Measurement, Scan, Sweep, WheelSample

_SENSORS = {DepthImage: "depth", Sweep: "lidar", Scan: "laser", ImuSample: "imu", WheelSample: "wheels"}
_AIDS = frozenset({"imu", "wheels"})
_GAP_PERIODS = 10
_CLOCK_APART = 1.0
"""Seconds between a frame's stamp and an aid's latest. If they never come nearer, the clocks differ."""


class Stream:
    """The timing of one sensor. `backward` counts stamps that did not rise."""

    def __init__(self, first: Measurement) -> None:
        self.first, self.latest = first, first.stamp
        self.count, self.backward = 1, 0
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
    """Every sensor's stream. Faults go to the recording's notices, as they would in a run."""
    streams: dict[str, Stream] = {}
    notices, shift = recording.notices, {"imu": recording.settings.imu.time_offset, "wheels": 0.0}
    conditioner, frame_stamp = Conditioner(recording.settings, notices), math.nan
    nearest = dict.fromkeys(_AIDS, math.inf)
    for measurement in recording.measurements():
        sensor = _SENSORS[type(measurement)]
        if sensor in streams:
            streams[sensor].add(measurement.stamp)
        else:
            streams[sensor] = Stream(measurement)
        if isinstance(measurement, ImuSample | WheelSample):
            conditioner.add(measurement)
        else:
            conditioner.take()
            on_frame()
            frame_stamp = measurement.stamp
        for aid in streams.keys() & _AIDS:
            nearest[aid] = min(nearest[aid], frame_stamp - streams[aid].latest - shift[aid], key=abs)
    conditioner.take()
    for sensor, stream in streams.items():
        if sensor not in _AIDS:
            _judge_frames(sensor, stream, notices)
        elif abs(nearest[sensor]) > _CLOCK_APART:
            remedy = f"set imu.time_offset to about {nearest[sensor] + shift[sensor]:.2f}"
            notices.warn(
                f"clock of {sensor}",
                f"{sensor}: its clock is {abs(nearest[sensor]):.6g} s off the range sensor's, so it would be of no use; "
                + (remedy if sensor == "imu" else "give both one clock"),
            )
    return streams


def _judge_frames(sensor: str, stream: Stream, notices: Notices) -> None:
    if stream.backward:
        text = f"{sensor}: {stream.backward} stamps repeat or step back; a run drops strays and follows jumps"
        notices.warn(f"stamps of {sensor}", text)
    if stream.longest_gap * stream.rate > _GAP_PERIODS:
        notices.warn(f"gap of {sensor}", f"{sensor}: it was silent for {stream.longest_gap:.3g} s")
