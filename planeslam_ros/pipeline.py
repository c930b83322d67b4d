"""All stages in one process: measurements in, estimates out, and the map in the mapper."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from planeslam_ros.errors import Notices
from planeslam_ros.frontend.mounted import MountedFrontend
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.inertial.conditioning import Conditioner
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.odometry.odometry import Odometry
from planeslam_ros.odometry.outputs import Estimate
from planeslam_ros.sensors.measurements import SENSOR_OF, ImuSample, Measurement, RangeMeasurement, WheelSample
from planeslam_ros.settings import Settings

TRACKING_STAGES = ("frontend", "inertial", "odometry")
MOST_SAMPLES = 500  # in a batch of motion, should no range frame come to end it


class Pipeline:
    """Runs the stages one after the other, so that the same measurements always give the same results.

    Attributes:
        frames: how many range frames have a pose.
        cpu_seconds: CPU time by stage, on all threads.
    """

    def __init__(self, settings: Settings, notices: Notices, mapper: Mapper) -> None:
        self._settings = settings
        self._notices = notices
        self._frontends: dict[tuple[str, str], MountedFrontend] = {}
        self._conditioner = Conditioner(settings, notices)
        self._odometry = Odometry(settings, notices)
        self._mapper = mapper
        self._samples: list[ImuSample | WheelSample] = []
        self.frames = 0
        self.cpu_seconds: dict[str, float] = defaultdict(float)

    def process(self, measurement: Measurement) -> list[Estimate]:
        """Take the next measurement. Returns the estimates that it completes: a frame may wait for the IMU."""
        if isinstance(measurement, ImuSample | WheelSample):
            self._samples.append(measurement)
            return self._map(self._take_motion()) if len(self._samples) >= MOST_SAMPLES else []
        estimates = self._take_motion()
        with self._timed("frontend"):
            observation = self._observe(measurement)
        with self._timed("odometry"):
            estimates += self._odometry.add(observation)
        return self._map(estimates)

    def finish(self) -> list[Estimate]:
        """Track the frames that still wait, and complete the map."""
        self._check_frames_in_settings()
        estimates = self._take_motion()
        with self._timed("odometry"):
            estimates += self._odometry.drain()
            closing = self._odometry.flush()
        self._map(estimates)
        with self._timed("mapping"):
            if closing is not None:
                self._mapper.add(closing)
            self._mapper.finish()
        return estimates

    @property
    def dropped_frames(self) -> int:
        """How many range frames were left out for their stamps."""
        return self._odometry.dropped

    @property
    def tracking_cpu_ms_per_frame(self) -> float:
        """From decoded measurement to pose."""
        return 1e3 * sum(self.cpu_seconds[stage] for stage in TRACKING_STAGES) / max(self.frames, 1)

    def _observe(self, measurement: RangeMeasurement) -> Observation:
        source = SENSOR_OF[type(measurement)], measurement.frame
        if source not in self._frontends:
            self._frontends[source] = MountedFrontend(*source, self._settings, self._notices)
        return self._frontends[source].process(measurement)

    def _check_frames_in_settings(self) -> None:
        heard = {(sensor, label.lstrip("/")) for sensor, label in self._frontends}
        for sensor, frame, name, _ in self._settings.by_frame:
            if (sensor, frame) not in heard:
                text = f"{sensor}.{frame}.{name} had no effect, as no {sensor} in use has that frame; check its name"
                self._notices.warn(f"unused {sensor}.{frame}.{name}", text)

    def _take_motion(self) -> list[Estimate]:
        if not self._samples:
            return []
        with self._timed("inertial"):
            for sample in self._samples:
                self._conditioner.add(sample)
            self._samples, motion = [], self._conditioner.take()
        with self._timed("odometry"):
            return self._odometry.add_motion(motion)

    def _map(self, estimates: list[Estimate]) -> list[Estimate]:
        self.frames += len(estimates)
        for estimate in estimates:
            self._mapper.follow(estimate.filter_pose)
            if estimate.keyframe is not None:
                with self._timed("mapping"):
                    self._mapper.add(estimate.keyframe)
        return estimates

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        started = time.process_time()
        try:
            yield
        finally:
            self.cpu_seconds[stage] += time.process_time() - started
