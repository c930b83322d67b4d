"""The stages up to odometry, in one process: measurements in, estimates out."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from planeslam_ros import compiled
from planeslam_ros.calibration.stage import CalibratingOdometry
from planeslam_ros.calibration.survey import Survey
from planeslam_ros.errors import Notices
from planeslam_ros.frontend.mounted import MountedFrontend
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.inertial.conditioning import Conditioner
from planeslam_ros.odometry.outputs import Estimate
from planeslam_ros.sensors.measurements import SENSOR_OF, ImuSample, Measurement, RangeMeasurement, WheelSample
from planeslam_ros.settings import Settings

MOST_SAMPLES = 500  # in a batch of motion, should no range frame come to end it


class Tracking:
    """Runs the front ends and the inertial stage, and hands what they give to this odometry.

    Attributes:
        cpu_seconds: CPU time by stage, on all threads.
    """

    def __init__(self, settings: Settings, notices: Notices, odometry: CalibratingOdometry | Survey) -> None:
        self._settings = settings
        self._notices = notices
        self._frontends: dict[tuple[str, str], MountedFrontend] = {}
        self._conditioner = Conditioner(settings, notices)
        self._odometry = odometry
        self._samples: list[ImuSample | WheelSample] = []
        self.cpu_seconds: dict[str, float] = defaultdict(float)

    def process(self, measurement: Measurement) -> list[Estimate]:
        """Take the next measurement. Returns the estimates that it completes: a frame may wait for the IMU."""
        if isinstance(measurement, ImuSample | WheelSample):
            self._samples.append(measurement)
            return self._take_motion() if len(self._samples) >= MOST_SAMPLES else []
        estimates = self._take_motion()
        with self.timed("frontend"):
            observation = self._observe(measurement)
        with self.timed("odometry"):
            return estimates + self._odometry.add(observation)

    def finish(self) -> list[Estimate]:
        """Track the frames that still wait."""
        self._check_frames_in_settings()
        estimates = self._take_motion()
        with self.timed("odometry"):
            return estimates + self._odometry.drain()

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Count the CPU time of a block to this stage, but for that of compiling or loading kernels."""
        started = compiled.process_time()
        try:
            yield
        finally:
            self.cpu_seconds[stage] += compiled.process_time() - started

    def _observe(self, measurement: RangeMeasurement) -> Observation:
        source = SENSOR_OF[type(measurement)], measurement.frame
        if source not in self._frontends:
            self._frontends[source] = MountedFrontend(*source, self._settings, self._notices)
        return self._frontends[source].process(measurement, self._odometry.needs_guess)

    def _check_frames_in_settings(self) -> None:
        heard = {(sensor, label.lstrip("/")) for sensor, label in self._frontends}
        for sensor, frame, name, _ in self._settings.by_frame:
            if (sensor, frame) not in heard:
                text = f"{sensor}.{frame}.{name} had no effect, as no {sensor} in use has that frame; check its name"
                self._notices.warn(f"unused {sensor}.{frame}.{name}", text)

    def _take_motion(self) -> list[Estimate]:
        if not self._samples:
            return []
        with self.timed("inertial"):
            for sample in self._samples:
                self._conditioner.add(sample)
            self._samples, motion = [], self._conditioner.take()
        with self.timed("odometry"):
            return self._odometry.add_motion(motion)
