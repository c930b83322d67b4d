"""Odometry that calibrates its rig. It does without a sensor that is unplaced, and takes it in once it is known."""

import math
from dataclasses import replace

from planeslam_ros.calibration import findings, fit
from planeslam_ros.calibration.calibrator import IMU, WHEELS, Calibrator, Result
from planeslam_ros.calibration.corrections import ImuCorrection, SensorCorrection, WheelCorrection
from planeslam_ros.calibration.fit import Unknown
from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.odometry.filter.consistency import USELESS_IMU
from planeslam_ros.odometry.odometry import Odometry
from planeslam_ros.odometry.outputs import Estimate
from planeslam_ros.settings import Settings, is_first, section_name

MAX_IDLE_SECONDS = 2.0  # for which an aid's samples may come and go unused; a gap or a slip ends sooner
MAX_LAG_SECONDS = 0.3  # of an aid behind the frames, beyond which odometry does not wait for it
MAX_CONFLICT_SECONDS = 4.0  # net, of range sensors contradicting the prediction; a faulty aid is set aside sooner
FIRST_LOOK_TURN = 1.0  # rad of turning, after which wheels that are in use get their first look
LOOK_GROWTH = 3.0  # factor on the turning until the next, so that looking costs ever less
MIN_TRY_SECONDS, MAX_TRY_SECONDS = 2.0, 20.0  # between two fits while a sensor is unknown; each takes up to 0.2 s
TRY_GROWTH = 0.25  # share of the time since the first, to wait before the next
REPLAYED_SECONDS = 8.0  # of an aid's rows that odometry gets again when corrected: more than the clock's search reaches
SUPERSEDED = {IMU: (USELESS_IMU, "imu failed", "imu clock", "imu-axes"), WHEELS: ("wheels failed",)}
"""The kinds of notice that a calibration makes void."""
CONFLICT = "its motion contradicts the first range sensor's"
CORRECTED = "which is corrected from here on", "{} makes that permanent"
NEEDS_RESTART = "so the poses of the base and the map stay wrong", "start again with {}"
IN_WORDS = {IMU: "the IMU", WHEELS: "the wheel odometry"}


class CalibratingOdometry:
    """Stands before `Odometry`. While the rig is sound it passes everything on as it is.

    Attributes:
        suspects: the sensors that are being calibrated, each with the motion that is still needed.
    """

    def __init__(self, settings: Settings, notices: Notices, session: int = 0, expects_imu: bool = False) -> None:
        self.odometry = Odometry(settings, notices, session, expects_imu)
        self.calibrator = Calibrator(settings)
        self.suspects: dict[str, str] = {}
        self._enabled = settings.calibrates
        self._notices = notices
        self._known: set[str] = set()
        self._imu: ImuCorrection | None = None
        self._wheels: WheelCorrection | None = None
        self._sensors: dict[str, SensorCorrection] = {}
        self._further: set[str] = set()
        self._idle_seconds = {IMU: 0.0, WHEELS: 0.0}
        self._newest = {IMU: math.nan, WHEELS: math.nan}
        self._conflict_seconds = 0.0
        self._stamp = math.nan
        self._look_at = FIRST_LOOK_TURN
        self._trying_seconds = self._tried_at = 0.0

    @property
    def needs_guess(self) -> bool:
        """As `Odometry.needs_guess`. A sensor that is being calibrated is tracked without the IMU."""
        return self.odometry.needs_guess or bool(self.suspects)

    def add_motion(self, motion: Motion) -> list[Estimate]:
        """As `Odometry.add_motion`."""
        if self._enabled:
            were_unplaced = set(self.calibrator.unplaced)
            self.calibrator.add_motion(motion)
            for aid in sorted(were_unplaced - self.calibrator.unplaced):  # its transform has come
                self._known.discard(aid)
                self._release(aid)
                self._correct_aid(aid, None)
        return self._watched(self.odometry.add_motion(self._corrected(motion)))

    def add(self, observation: Observation) -> list[Estimate]:
        """As `Odometry.add`."""
        if not self._enabled:
            return self.odometry.add(observation) if observation.placed else []
        name = section_name(*observation.source)
        if self._is_main(observation):
            self.calibrator.add_main(observation)
        elif name in self._sensors:
            observation = self._sensors[name].apply(observation)
            self.calibrator.add_in_use(observation)
        else:
            self._further.add(name)
            if self._keeps_out(name, observation):
                self.calibrator.add_further(observation)
                return []
            self.calibrator.add_in_use(observation)
        return self._watched(self.odometry.add(observation))

    def drain(self) -> list[Estimate]:
        """As `Odometry.drain`."""
        return self._watched(self.odometry.drain())

    def _is_main(self, observation: Observation) -> bool:
        main = self.calibrator.main
        if main is None:
            return observation.placed and is_first(observation.frame)
        return observation.source == main.source

    def _keeps_out(self, name: str, observation: Observation) -> bool:
        """Whether a further range sensor is kept from odometry, to be tracked by itself."""
        if not observation.placed:
            self._suspect(name, "it has no transform")
        elif name in self.calibrator.unplaced:  # its transform has come
            self.calibrator.unplaced.remove(name)
            self._release(name)
        elif self.odometry.is_set_aside(observation.source):
            self._suspect(name)
        return name in self.suspects or not observation.placed

    def _corrected(self, motion: Motion) -> Motion:
        """The batch as odometry is to have it."""
        if self._imu is not None and len(motion.imu):
            motion = replace(motion, imu=self._imu.apply(motion.imu), lever=self._imu.lever)
        elif IMU in motion.unplaced:
            motion = replace(motion, imu=motion.imu[:0])
        if self._wheels is not None:
            return replace(motion, wheels=self._wheels.apply(motion.wheels))
        return replace(motion, wheels=motion.wheels[:0]) if WHEELS in motion.unplaced else motion

    def _watched(self, estimates: list[Estimate]) -> list[Estimate]:
        for estimate in estimates if self._enabled else ():
            self.calibrator.add_estimate(estimate)
            seconds = estimate.stamp - self._stamp
            self._stamp = estimate.stamp
            if 0 < seconds < MAX_IDLE_SECONDS:
                self._watch_aids(estimate, seconds)
                self._watch_range_sensors(seconds)
                self._look()
                self._try_to_calibrate(seconds)
        return estimates

    def _watch_aids(self, estimate: Estimate, seconds: float) -> None:
        calibrator = self.calibrator
        for aid in (IMU, WHEELS):
            newest = calibrator.rows[aid].newest
            if aid in estimate.aid:
                self._idle_seconds[aid] = 0.0
            elif newest > self._newest[aid]:
                self._idle_seconds[aid] += seconds
            self._newest[aid] = newest
            if self._idle_seconds[aid] > MAX_IDLE_SECONDS:
                if aid in self._known and (self._imu if aid == IMU else self._wheels) is not None:
                    self._known.remove(aid)  # what was corrected has changed again
                    calibrator.rows[aid].keep_latest()
                self._suspect(aid, self._why_idle(aid))
            elif aid in estimate.aid and f"calibrating {aid}" in self._notices.texts:
                self._release(aid)

    def _look(self) -> None:
        """Now and then, at the sensors whose faults odometry may bear without noticing them."""
        if self.calibrator.recorder.turned < self._look_at:
            return
        self._look_at *= LOOK_GROWTH
        for name in sorted({WHEELS, *self._further} - self._known - self.suspects.keys()):
            if self.calibrator.looks_wrong(name):
                self._suspect(name, "" if name == WHEELS else CONFLICT)

    def _why_idle(self, aid: str) -> str:
        """Empty where odometry has set it aside, and said so."""
        if aid in self.calibrator.unplaced:
            return "no transform ties it to the range sensor"
        lag = self.calibrator.lag(aid)
        return f"its stamps are {-lag:+.1f} s from the frames' as they arrive" if abs(lag) > MAX_LAG_SECONDS else ""

    def _watch_range_sensors(self, seconds: float) -> None:
        change = -seconds if self.odometry.is_consistent else seconds
        self._conflict_seconds = max(self._conflict_seconds + change, 0.0)
        if self._conflict_seconds > MAX_CONFLICT_SECONDS:
            self._conflict_seconds = 0.0
            for name in sorted(self._further - self._known - self.suspects.keys()):
                self._suspect(name, CONFLICT)
                self.calibrator.recorder.clear()

    def _suspect(self, name: str, why_unused: str = "") -> None:
        if name in self._known or name in self.suspects:
            return
        self.suspects[name] = fit.TURN
        if why_unused:
            text = f"{IN_WORDS.get(name, name)} is not used until it is calibrated, as {why_unused}"
            self._notices.warn(f"calibrating {name}", f"{text}; {fit.TURN}, and {fit.DRIVE}")

    def _release(self, name: str) -> None:
        self.suspects.pop(name, None)
        self.calibrator.further.pop(name, None)
        self._notices.withdraw(f"calibrating {name}")

    def _try_to_calibrate(self, seconds: float) -> None:
        if not self.suspects:
            self._trying_seconds = self._tried_at = 0.0
            return
        self._trying_seconds += seconds
        wait = min(max(TRY_GROWTH * self._tried_at, MIN_TRY_SECONDS), MAX_TRY_SECONDS)
        if self._trying_seconds < self._tried_at + wait:
            return
        self._tried_at = self._trying_seconds
        for name, result in self.calibrator.results(list(self.suspects)).items():
            if name in self._known:
                continue
            if isinstance(result, Result):
                self._take_in(name, result)
            elif name in self.suspects:
                self._report_progress(name, result)

    def _report_progress(self, name: str, unknown: Unknown) -> None:
        clock = "" if unknown.offset is None else "its clock is known; "
        self.suspects[name] = clock + unknown.remedy

    def _take_in(self, name: str, result: Result) -> None:
        self._known.add(name)
        self.suspects.pop(name, None)
        mount = result.findings[0]
        moves_main = mount.is_taken and mount.given is not None and not mount.key.startswith(f"{name}.")
        if text := findings.told(result.findings, *(NEEDS_RESTART if moves_main else CORRECTED)):
            void = (*SUPERSEDED[IMU], *SUPERSEDED[WHEELS]) if moves_main else SUPERSEDED.get(name, ())
            self._notices.withdraw(f"calibrating {name}", f"clock of {name}", *void)
            self._notices.revise(f"calibrated {name}", f"{text}; {result.note}" if result.note else text)
        is_taken = any(finding.is_taken for finding in result.findings)
        if name not in (IMU, WHEELS):
            self._release(name)
            if is_taken:
                self._sensors[name] = SensorCorrection(result)
        elif (mount.fault and mount.is_set) or (moves_main and name == IMU):  # a mirrored world has no use for an IMU
            return
        elif is_taken or (self._imu if name == IMU else self._wheels) is not None:
            self._correct_aid(name, result if is_taken else None)

    def _correct_aid(self, aid: str, result: Result | None) -> None:
        """Without a result, it is taken as given again."""
        rows, main = self.calibrator.rows[aid].rows(), self.calibrator.main
        rows = rows[rows[:, 0] > rows[-1, 0] - REPLAYED_SECONDS]
        self._idle_seconds[aid] = 0.0
        if aid == WHEELS:
            self._wheels = None if result is None or main is None else WheelCorrection(result, main.base_from_sensor)
            self.odometry.renew(self._corrected(Motion(wheels=rows)))
        else:
            self._imu = None if result is None else ImuCorrection(result)
            self.odometry.renew(self._corrected(replace(self.calibrator.imu_batch, imu=rows, wheels=Motion().wheels)))
