"""The calibration of a whole rig from a recording: every aid and further sensor is held against the main one alone."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from planeslam_ros.calibration import findings
from planeslam_ros.calibration.calibrator import IMU, WHEELS, Calibrator, Result
from planeslam_ros.calibration.clock import TURN_SECONDS
from planeslam_ros.calibration.findings import Finding
from planeslam_ros.calibration.fit import Unknown
from planeslam_ros.calibration.imu import gyro_turns
from planeslam_ros.calibration.track import KEPT_SECONDS, Track
from planeslam_ros.errors import Notices
from planeslam_ros.frontend.observation import Observation
from planeslam_ros.geometry import pose
from planeslam_ros.inertial.motion import Motion
from planeslam_ros.odometry.odometry import Odometry
from planeslam_ros.odometry.outputs import Estimate
from planeslam_ros.settings import Settings, is_first

STRETCH_SECONDS = 0.9 * KEPT_SECONDS  # of each fit, which leaves room for the aids' offsets
PLOTTED_TURNS = 150  # 45 s; more could not be told apart on a page


@dataclass
class Calibration:
    """What a survey has found.

    Attributes:
        results: by each sensor's section.
        turn_rates: by aid, rows of seconds and of the rad/s about the main axis: the range sensor's, and the aid's
            before and after.
    """

    results: dict[str, Result | Unknown] = field(default_factory=dict)
    turn_rates: dict[str, list[list[float]]] = field(default_factory=dict)

    @property
    def findings(self) -> list[Finding]:
        """Of all sensors."""
        return [each for result in self.results.values() if isinstance(result, Result) for each in result.findings]

    @property
    def taken(self) -> dict[str, Any]:
        """The settings that mend what is wrong."""
        return {finding.key: finding.found for finding in self.findings if finding.is_taken}

    def tell(self, notices: Notices) -> None:
        """One warning for each sensor that a run is calibrated for."""
        for name, result in self.results.items():
            if isinstance(result, Result) and any(finding.is_taken for finding in result.findings):
                text = findings.told(result.findings, "which this run corrects", "{} makes that permanent")
                notices.warn(f"surveyed {name}", f"{text}; {result.note}" if result.note else text)

    def question(self, notices: Notices) -> None:
        """Warn of the IMU's settings that the motion contradicts, for a run that goes on without it."""
        result = self.results.get(IMU)
        if isinstance(result, Result) and (text := findings.told([f for f in result.findings if f.is_set], "", "")):
            notices.warn(f"calibrated {IMU}", text)


class Survey:
    """Takes odometry's place. It fits stretch after stretch, until every sensor is known.

    Attributes:
        is_complete: whether it needs no more.
    """

    needs_guess = True  # it tracks without the aids

    def __init__(self, settings: Settings) -> None:
        self.odometry = Odometry(settings, Notices())
        self._calibrator = Calibrator(settings)
        self._calibration = Calibration()
        self._fitted_at: float | None = None
        self.is_complete = False

    def add_motion(self, motion: Motion) -> list[Estimate]:
        """As `Odometry.add_motion`."""
        self._calibrator.add_motion(motion)
        return []

    def add(self, observation: Observation) -> list[Estimate]:
        """As `Odometry.add`."""
        main = self._calibrator.main
        if not (observation.source == main.source if main else observation.placed and is_first(observation.frame)):
            self._calibrator.add_further(observation)
            return []
        self._calibrator.add_main(observation)
        estimates = self.odometry.add(observation)
        for estimate in estimates:
            self._calibrator.recorder.add(estimate)
        if self._fitted_at is None or observation.stamp < self._fitted_at:
            self._fitted_at = observation.stamp
        elif observation.stamp - self._fitted_at > STRETCH_SECONDS:
            self._fitted_at = observation.stamp
            self._fit()
        return estimates

    def drain(self) -> list[Estimate]:
        """As `Odometry.drain`."""
        return self.odometry.drain()

    def calibration(self) -> Calibration:
        """By all that has come."""
        if not self.is_complete:
            self._fit()
        return self._calibration

    def _fit(self) -> None:
        known, track = self._calibration.results, self._calibrator.recorder.track()
        for name, result in self._calibrator.results(self._calibrator.heard).items():
            if isinstance(known.get(name), Result):
                continue
            known[name] = result
            if name in (IMU, WHEELS) and isinstance(result, Result) and track is not None:
                self._calibration.turn_rates[name] = self._turn_rates(name, result, track)
        self.is_complete = all(isinstance(result, Result) for result in known.values())

    def _turn_rates(self, aid: str, result: Result, track: Track) -> list[list[float]]:
        assert self._calibrator.main is not None
        rows, found = self._calibrator.rows[aid].rows(), result.fit
        if aid == IMU:
            turns, offset, to_base = gyro_turns(rows), found.offset, found.mount[:3, :3]
        else:
            base_from_true = self._calibrator.main.base_from_sensor @ pose.inverse(found.mount)
            turns, offset, to_base = Track.of_rows(rows).turns, -found.offset, found.scales[1] * base_from_true[:3, :3]
        starts, ends = (track.stamps[frames][:PLOTTED_TURNS] for frames in track.spans(TURN_SECONDS))
        seen = track.turns.between(starts, ends)
        before, after = turns.between(starts, ends), turns.between(starts - offset, ends - offset) @ to_base.T
        axis = int(seen.var(0).argmax())
        rates = np.c_[seen[:, axis], before[:, axis], after[:, axis]] / (ends - starts)[:, None]
        plotted: list[list[float]] = np.c_[starts - starts[0], rates].round(3).tolist()
        return plotted
