"""Gathers what each sensor tells of the motion, and fits each to the main range sensor's track."""

import math
import statistics
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from planeslam_ros.calibration import findings, fit
from planeslam_ros.calibration.findings import Finding
from planeslam_ros.calibration.fit import Fit, Unknown
from planeslam_ros.calibration.hand_eye import fit_mount, refine_mount
from planeslam_ros.calibration.imu import fit_imu
from planeslam_ros.calibration.track import RowRecorder, Track, TrackRecorder
from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.odometry.level import usual_up
from planeslam_ros.odometry.odometry import Odometry
from planeslam_ros.odometry.outputs import Estimate
from planeslam_ros.sensors.mounts import ENU_FROM_NED
from planeslam_ros.settings import Settings, section_name

IMU, WHEELS = "imu", "wheels"
LAGS = 50  # of the latest frames, whose median outvotes a backlog
MAX_LEVEL_TILT = math.radians(5)  # of a given mount; the wheels show a tilt too poorly to mend less


@dataclass(frozen=True, eq=False)
class Result:
    """One sensor's calibration.

    Attributes:
        fit: in the base's frame as tracking has it, which the wheels may show to be wrong.
        note: another cause that would look the same.
    """

    fit: Fit
    findings: tuple[Finding, ...]
    note: str = ""


class FurtherSensor:
    """A range sensor beside the main one, tracked by itself."""

    def __init__(self, settings: Settings) -> None:
        self._odometry = Odometry(settings, Notices())
        self.recorder = TrackRecorder()
        self.latest: Observation | None = None

    def add(self, observation: Observation) -> None:
        """Take its next frame."""
        self.latest = observation
        for estimate in self._odometry.add(observation):
            self.recorder.add(estimate)


class Calibrator:
    """Each sensor goes by its settings' section: imu, wheels, laser.rear and so on.

    Attributes:
        recorder: of the track that all are held against.
        main: the latest frame of the main range sensor.
        imu_batch: the latest that had rows of the IMU, which tells its given mount.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.recorder = TrackRecorder()
        self._beside: dict[str, tuple[TrackRecorder, Pose]] = {}  # of further sensors in use, with their mounts
        self.main: Observation | None = None
        self._mount_moves = False
        self.rows = {IMU: RowRecorder(), WHEELS: RowRecorder()}
        self.further: dict[str, FurtherSensor] = {}
        self.unplaced: set[str] = set()
        self.imu_batch = Motion()
        self._lags: dict[str, deque[float]] = {}

    @property
    def heard(self) -> list[str]:
        """The sensors that there is something of, the wheels first."""
        return [*(aid for aid in (WHEELS, IMU) if not math.isnan(self.rows[aid].newest)), *self.further]

    def add_motion(self, motion: Motion) -> None:
        """Take a batch as the inertial stage gives it."""
        for aid, rows in ((IMU, motion.imu), (WHEELS, motion.wheels)):
            if not len(rows):
                continue
            if (aid in motion.unplaced) != (aid in self.unplaced):  # a transform has come, and with it other axes
                self.unplaced ^= {aid}
                self.rows[aid] = RowRecorder()
            self.rows[aid].add(rows)
        if len(motion.imu):
            self.imu_batch = motion

    def add_main(self, observation: Observation) -> None:
        """Take the main sensor's frame, as it arrives."""
        if self.main is not None and not np.array_equal(self.main.base_from_sensor, observation.base_from_sensor):
            self._mount_moves = True
        self.main = observation
        newest = {aid: rows.newest for aid, rows in self.rows.items()}
        newest |= {name: each.latest.stamp for name, each in self.further.items() if each.latest is not None}
        for name, stamp in newest.items():
            if not math.isnan(stamp):
                self._lags.setdefault(name, deque(maxlen=LAGS)).append(observation.stamp - stamp)

    def add_in_use(self, observation: Observation) -> None:
        """Take the frame of a further sensor that odometry uses."""
        name = section_name(*observation.source)
        recorder = self._beside[name][0] if name in self._beside else TrackRecorder()
        self._beside[name] = recorder, observation.base_from_sensor

    def add_estimate(self, estimate: Estimate) -> None:
        """Take what odometry made of any sensor's frame."""
        if estimate.registered is None:
            return
        name = section_name(*estimate.registered.source)
        (self._beside[name][0] if name in self._beside else self.recorder).add(estimate)

    def add_further(self, observation: Observation) -> None:
        """Take the frame of a further sensor that is to be calibrated."""
        name = section_name(*observation.source)
        if name not in self.further:
            self.further[name] = FurtherSensor(self._settings)
        self.further[name].add(observation)
        if not observation.placed:
            self.unplaced.add(name)

    def lag(self, name: str) -> float:
        """By how many seconds a sensor's newest stamp trails the frames', as they arrive."""
        return statistics.median(self._lags.get(name, (0.0,)))

    def looks_wrong(self, name: str) -> bool:
        """A cheap look at wheels or a further sensor that is in use: the fit from what is given."""
        return self._wheels_look_wrong() if name == WHEELS else self._sensor_looks_wrong(name)

    def _sensor_looks_wrong(self, name: str) -> bool:
        if name not in self._beside:
            return False
        recorder, mount = self._beside[name]
        own, track = recorder.track(), self.recorder.track()
        if own is None or track is None:
            return False
        found = refine_mount(own.of_frame(mount), track, mount, 0.0, None)
        if isinstance(found, Unknown):
            return False
        return bool(
            findings.of_mount(self._settings, f"{name}.mount", name, mount, found, findings.SENSOR_TOLERANCE).fault
        )

    def _wheels_look_wrong(self) -> bool:
        track, main = self.recorder.track(), self.main
        if track is None or main is None or self._mount_moves or WHEELS not in self.heard:
            return False
        mount, wheels = main.base_from_sensor, Track.of_rows(self.rows[WHEELS].rows())
        found = refine_mount(track.of_frame(mount), wheels, mount, 0.0, np.ones(2))
        if isinstance(found, Unknown):
            return found.remedy == fit.AGREE
        return any(finding.fault for finding in self._of_wheels(found, main).findings)

    def results(self, names: list[str]) -> dict[str, Result | Unknown]:
        """Of these sensors. The wheels come first, since they may show that the base is not where tracking has it."""
        track, main = self.recorder.track(), self.main
        if track is None or main is None:
            return dict.fromkeys(names, Unknown(fit.TURN))
        results: dict[str, Result | Unknown] = {}
        true_from_base: Pose = np.eye(4)
        if WHEELS in self.heard:
            wheels = results[WHEELS] = self._fit_wheels(track, main)
            if isinstance(wheels, Result) and wheels.findings[0].is_taken:
                true_from_base = wheels.fit.mount @ pose.inverse(main.base_from_sensor)
        if IMU in names:
            results[IMU] = self._fit_imu(track, main, true_from_base, isinstance(results.get(WHEELS), Result))
        for name in self.further.keys() & names:
            results[name] = self._fit_further(name, track, true_from_base)
        return results

    def _fit_wheels(self, track: Track, main: Observation) -> Result | Unknown:
        rows, mount = self.rows[WHEELS].rows(), main.base_from_sensor
        if self._mount_moves or len(rows) < 2:
            return Unknown("hold the range sensor's joint still")
        found = fit_mount(track.of_frame(mount), Track.of_rows(rows), mount, -self.lag(WHEELS), by_wheels=True)
        return found if isinstance(found, Unknown) else self._of_wheels(found, main)

    def _of_wheels(self, found: Fit, main: Observation) -> Result:
        settings, given = self._settings, main.base_from_sensor
        found = replace(found, mount=_levelled(found.mount, given))
        mount = self._of_main_mount(found, main, None if WHEELS in self.unplaced else given)
        tolerance = findings.WHEEL_TOLERANCE
        clock = findings.of_clock(
            settings, "wheels.time_offset", "the wheels", -found.offset, found.offset_sigma, tolerance
        )
        change = found.mount[:3, :3] @ given[:3, :3].T
        note = ""
        if mount.given is not None and change[2, 2] < 0:
            note = "swapped wheels would look the same: then set wheels.turn_scale=-1 instead"
        elif mount.given is not None and change[0, 0] < -math.cos(tolerance.rotation):
            note = "wheels that count backwards would look the same: then set wheels.scale=-1 instead"
        return Result(found, (mount, clock, *findings.of_scales(settings, found.scales, found.scale_sigmas)), note)

    def _of_main_mount(self, found: Fit, main: Observation, given: Pose | None) -> Finding:
        key, name = f"{section_name(*main.source)}.mount", _in_words(main)
        finding = findings.of_mount(self._settings, key, name, given, found, findings.WHEEL_TOLERANCE)
        return replace(finding, to_show="measure its height")

    def _fit_imu(self, track: Track, main: Observation, true_from_base: Pose, has_wheels: bool) -> Result | Unknown:
        settings, rows, motion = self._settings, self.rows[IMU].rows(), self.imu_batch
        is_placed = IMU not in self.unplaced
        given_lever = pose.apply(pose.inverse(true_from_base), motion.lever[None])[0]
        lever = given_lever if is_placed else main.base_from_sensor[:3, 3]
        is_on_robot = has_wheels or not np.array_equal(main.base_from_sensor, np.eye(4))
        up = true_from_base[2, :3] if has_wheels else usual_up(main)
        found = (
            fit_imu(track, rows, lever, self.lag(IMU), up if is_on_robot else None)
            if len(rows) > 1
            else Unknown(fit.TURN)
        )
        if isinstance(found, Unknown):
            return found
        if is_placed and not has_wheels and self._shows_mirrored_scan(found, main):
            return self._of_mirrored_scan(found, main)

        given = pose.make(motion.imu_rotation, motion.lever)
        is_reversed = (
            motion.imu_reversed and settings.imu.axes == "auto"
        )  # a setting of ned stays, and so does its turn
        used_from_imu = pose.make(motion.imu_rotation, np.zeros(3)) @ (ENU_FROM_NED if is_reversed else np.eye(4))
        true = replace(found, mount=true_from_base @ found.mount @ used_from_imu)
        tolerance = findings.IMU_TOLERANCE
        mount = findings.of_mount(settings, "imu.mount", "the IMU", given if is_placed else None, true, tolerance)
        return Result(found, (mount, self._of_imu_clock(found), findings.of_sign(settings, found.force_sign)))

    def _of_imu_clock(self, found: Fit) -> Finding:
        key, tolerance = "imu.time_offset", findings.IMU_TOLERANCE
        return findings.of_clock(self._settings, key, "the IMU", found.offset, found.offset_sigma, tolerance)

    def _shows_mirrored_scan(self, found: Fit, main: Observation) -> bool:
        """In a mirror an upright IMU looks like one that stands on its head and has the wrong sign."""
        is_reflection = found.force_sign < 0 and found.mount[2, 2] < -math.cos(MAX_LEVEL_TILT)
        return main.sensor == "laser" and is_reflection and not self.imu_batch.imu_reversed

    def _of_mirrored_scan(self, found: Fit, main: Observation) -> Result:
        given = main.base_from_sensor
        base_from_true = pose.exp(math.pi * pose.UP) @ found.mount[:3, :3]
        mount = _levelled(pose.make(base_from_true.T @ given[:3, :3], given[:3, 3]), given)
        of_laser = replace(found, mount=mount, place_sigmas=np.full(3, np.inf))
        return Result(found, (self._of_main_mount(of_laser, main, given), self._of_imu_clock(found)))

    def _fit_further(self, name: str, track: Track, true_from_base: Pose) -> Result | Unknown:
        own, latest = self.further[name].recorder.track(), self.further[name].latest
        if own is None or latest is None:
            return Unknown(fit.TURN)
        assert self.main is not None
        given = latest.base_from_sensor
        guess = pose.inverse(true_from_base) @ given if latest.placed else self.main.base_from_sensor
        found = fit_mount(own.of_frame(given), track, guess, self.lag(name), by_wheels=False)
        if isinstance(found, Unknown):
            return found
        settings, words, tolerance = self._settings, _in_words(latest), findings.SENSOR_TOLERANCE
        true = replace(found, mount=true_from_base @ found.mount)
        mount = findings.of_mount(settings, f"{name}.mount", words, given if latest.placed else None, true, tolerance)
        clock = findings.of_clock(settings, f"{name}.time_offset", words, found.offset, found.offset_sigma, tolerance)
        return Result(found, (mount, clock))


def _in_words(observation: Observation) -> str:
    kind = "camera" if observation.sensor == "depth" else observation.sensor
    return f"the {kind} {observation.frame.lstrip('/')}".strip()


def _levelled(found: Pose, given: Pose) -> Pose:
    """The found mount with the given one's tilt, or that turned over, if it is nearly so."""
    up: Floats = found[:3, :3] @ given[2, :3]
    if abs(up[2]) < math.cos(MAX_LEVEL_TILT):
        return found
    return pose.make(pose.shortest_arc(up, math.copysign(1.0, up[2]) * pose.UP) @ found[:3, :3], found[:3, 3])
