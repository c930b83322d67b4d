"""Settings of the rig's calibration."""

from dataclasses import dataclass

from planeslam_ros.settings.declaration import setting


@dataclass(frozen=True)
class CalibrationSettings:
    """Calibration."""

    enabled: bool = setting(
        True, "Find the mount and clock of a sensor that has no transform, or contradicts the rest."
    )
