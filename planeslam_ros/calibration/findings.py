"""A fit held against what was given: setting by setting, whether it is wrong, and in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from planeslam_ros import config
from planeslam_ros.calibration.fit import DRIVE, MAX_PLACE_SIGMA, TILT, TURN, Fit
from planeslam_ros.geometry import pose
from planeslam_ros.geometry.arrays import Floats, Pose
from planeslam_ros.sensors.mounts import setting_from_mount
from planeslam_ros.settings import Settings

SIGMAS = 3.0  # by which a value must differ from the given one
MIRRORED = "the scan is mirrored, as by a laser that hangs upside down"


@dataclass(frozen=True)
class Tolerance:
    """The errors that tracking bears without harm: in rad, m and s."""

    rotation: float
    place: float
    offset: float


IMU_TOLERANCE = Tolerance(math.radians(3), 0.1, 0.02)  # odometry refines the rotation and the clock within these
WHEEL_TOLERANCE = Tolerance(math.radians(4), 0.15, 0.2)  # real bases that map well are off by over half as much
SENSOR_TOLERANCE = Tolerance(math.radians(1), 0.04, 0.03)  # between two range sensors; more doubles the walls
SCALE_TOLERANCES = 0.08, 0.15  # shares of the wheels' travel and of their turns; odometry bears as much


@dataclass(frozen=True)
class Finding:
    """One setting as the data has it.

    Attributes:
        given: None for a mount that nothing gave.
        sigma: the standard deviations of `found`, in words.
        differs: by more than the fit's uncertainty explains.
        fault: what is wrong, in words; empty if the difference does no harm.
        is_set: the user has changed this setting, so it is only questioned.
        to_show: the motion that would show a part that is left as given; empty if there is none.
    """

    key: str
    given: Any
    found: Any
    sigma: str
    differs: bool
    fault: str
    is_set: bool
    to_show: str = ""

    @property
    def is_taken(self) -> bool:
        """Whether a run goes by it."""
        return bool(self.fault) and not self.is_set

    @property
    def assignment(self) -> str:
        """As `--set` takes it."""
        return f"{self.key}={spelt(self.found)}"


def spelt(value: Any) -> str:
    """A setting's value as the command line takes it."""
    return ",".join(map(spelt, value)) if isinstance(value, tuple) else str(value).lower()


def _is_set(settings: Settings, key: str) -> bool:
    declaration = config.declaration_of(key)
    return declaration is not None and config.values(settings).get(key, declaration.default) != declaration.default


def _rounded(mount: Pose) -> tuple[float, ...]:
    return tuple(round(value, 4 if place > 2 else 3) + 0.0 for place, value in enumerate(setting_from_mount(mount)))


def of_mount(settings: Settings, key: str, name: str, given: Pose | None, fit: Fit, tolerance: Tolerance) -> Finding:
    """`name` is the sensor's, in words."""
    shown = fit.place_sigmas < MAX_PLACE_SIGMA
    places = (f"{sigma:.3f}" if known else "?" for sigma, known in zip(fit.place_sigmas, shown, strict=True))
    sigma = f"{' '.join(places)} m, {math.degrees(fit.rotation_sigma):.2f} degrees"
    to_show = "" if shown.all() else TILT if shown[:2].all() else f"{TURN}, {DRIVE}, and {TILT}"
    if given is None:
        return Finding(key, None, _rounded(fit.mount), sigma, True, f"{name} has no transform", False, to_show)
    step = pose.difference(fit.mount, given)
    distance, angle = pose.lengths(step)
    is_turned = angle > SIGMAS * fit.rotation_sigma
    is_moved = bool((np.abs(step[:3]) > SIGMAS * fit.place_sigmas).any())
    fault = ""
    if is_turned and angle > tolerance.rotation:
        is_mirrored = key.startswith("laser") and fit.mount[2, 2] * given[2, 2] < 0
        fault = MIRRORED if is_mirrored else f"{name} is turned {math.degrees(angle):.0f} degrees off its given mount"
    elif is_moved and distance > tolerance.place:
        fault = f"{name} sits {distance:.2f} m from its given place"
    differs = is_turned or is_moved
    return Finding(key, _rounded(given), _rounded(fit.mount), sigma, differs, fault, _is_set(settings, key), to_show)


def of_clock(settings: Settings, key: str, name: str, offset: float, sigma: float, tolerance: Tolerance) -> Finding:
    """`offset` is what has to be added to the stamps as they are now."""
    given = config.values(settings).get(key, 0.0)
    differs = abs(offset) > SIGMAS * sigma
    fault = f"the stamps of {name} are {-offset:+.3f} s off" if differs and abs(offset) > tolerance.offset else ""
    return Finding(key, given, round(given + offset, 4), f"{sigma:.4f} s", differs, fault, _is_set(settings, key))


def of_sign(settings: Settings, sign: float) -> Finding:
    """Of the accelerometer, as its samples are now."""
    given, differs = settings.imu.negated, sign < 0
    fault = "the accelerometer has the wrong sign" if differs else ""
    return Finding("imu.negated", given, given != differs, "", differs, fault, given)


def of_scales(settings: Settings, scales: Floats, sigmas: Floats) -> list[Finding]:
    """Of the wheels' travel and turns."""
    findings = []
    kinds = ("wheels.scale", "travel"), ("wheels.turn_scale", "turns")
    for (key, what), scale, sigma, tolerance in zip(kinds, scales.tolist(), sigmas, SCALE_TOLERANCES, strict=True):
        given, differs = config.values(settings)[key], bool(abs(scale - 1) > SIGMAS * sigma)
        fault = f"the wheels count {1 / scale:.0%} of their {what}" if differs and abs(scale - 1) > tolerance else ""
        findings.append(Finding(key, given, round(given * scale, 4), f"{sigma:.3f}", differs, fault, given != 1))
    return findings


def told(findings: Sequence[Finding], outcome: str, remedy: str) -> str:
    """The one warning for what is wrong among these; empty if nothing is. `remedy` has a {} for the settings."""
    taken = [finding for finding in findings if finding.is_taken]
    parts = []
    if taken:
        faults = " and ".join(finding.fault for finding in taken)
        assignments = " ".join(finding.assignment for finding in taken)
        parts.append(f"{faults}, {outcome}; {remedy.format(assignments)}")
    for finding in (finding for finding in findings if finding.fault and finding.is_set):
        parts.append(f"by the motion {finding.fault}, but {finding.key} is set, so it stands; try {finding.assignment}")
    return "; ".join(parts)
