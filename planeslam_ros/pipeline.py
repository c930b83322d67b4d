"""All stages in one process: measurements in, estimates out, and the map in the mapper."""

from planeslam_ros.calibration.stage import CalibratingOdometry
from planeslam_ros.errors import Notices
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.odometry.outputs import Estimate
from planeslam_ros.sensors.measurements import Measurement
from planeslam_ros.settings import Settings
from planeslam_ros.tracking import Tracking

TRACKING_STAGES = ("frontend", "inertial", "odometry")


class Pipeline:
    """Runs the stages one after the other, so that the same measurements always give the same results.

    Attributes:
        frames: how many range frames have a pose.
        cpu_seconds: CPU time by stage, on all threads.
    """

    def __init__(self, settings: Settings, notices: Notices, mapper: Mapper, expects_imu: bool = False) -> None:
        self._stage = CalibratingOdometry(settings, notices, expects_imu=expects_imu)
        self._tracking = Tracking(settings, notices, self._stage)
        self._mapper = mapper
        self.frames = 0
        self.cpu_seconds = self._tracking.cpu_seconds

    def process(self, measurement: Measurement) -> list[Estimate]:
        """Take the next measurement. Returns the estimates that it completes: a frame may wait for the IMU."""
        return self._map(self._tracking.process(measurement))

    def finish(self) -> list[Estimate]:
        """Track the frames that still wait, and complete the map."""
        estimates = self._tracking.finish()
        with self._tracking.timed("odometry"):
            closing = self._stage.odometry.flush()
        self._map(estimates)
        with self._tracking.timed("mapping"):
            if closing is not None:
                self._mapper.add(closing)
            self._mapper.finish()
        return estimates

    @property
    def is_calibrating(self) -> bool:
        """Whether some sensor has no mount, or contradicts the range sensor."""
        return bool(self._stage.suspects)

    @property
    def dropped_frames(self) -> int:
        """How many range frames were left out for their stamps."""
        return self._stage.odometry.dropped

    @property
    def tracking_cpu_ms_per_frame(self) -> float:
        """From decoded measurement to pose."""
        return 1e3 * sum(self.cpu_seconds[stage] for stage in TRACKING_STAGES) / max(self.frames, 1)

    def _map(self, estimates: list[Estimate]) -> list[Estimate]:
        self.frames += len(estimates)
        for estimate in estimates:
            self._mapper.follow(estimate.filter_pose)
            if estimate.keyframe is not None:
                with self._tracking.timed("mapping"):
                    self._mapper.add(estimate.keyframe)
        return estimates
