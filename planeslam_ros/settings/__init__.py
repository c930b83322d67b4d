"""Every setting, declared once. `planeslam_ros.config` reads and checks them."""

from dataclasses import dataclass, fields, replace
from typing import Any

from planeslam_ros.settings.calibration import CalibrationSettings
from planeslam_ros.settings.declaration import setting
from planeslam_ros.settings.frames import FrameSettings
from planeslam_ros.settings.inertial import ImuSettings, WheelSettings
from planeslam_ros.settings.inputs import InputSettings
from planeslam_ros.settings.layers import MapSettings
from planeslam_ros.settings.mapping import LoopSettings
from planeslam_ros.settings.odometry import OdometrySettings
from planeslam_ros.settings.ranging import DepthSettings, LaserSettings, LidarSettings

METHODS = ("auto", "direct-depth", "imu-planes", "rank-deficient", "e-slam")
RANGE_SECTIONS = ("depth", "lidar", "laser")
_OF_THE_FIRST_ALONE = frozenset({"mount", "time_offset", "timing", "intrinsics", "scale"})
"""These describe one device. A section's other settings, such as its ranges, hold for every sensor of the kind."""


@dataclass(frozen=True)
class Settings:
    """All settings, by section. Make them with `config.load_settings`, which applies the method's preset.

    A range sensor is told from others of its kind by a label, which its measurements and observations carry as their
    `frame`. See `label`.

    Attributes:
        by_frame: each setting of the form SECTION.FRAME.NAME, as section, frame, name and value.
    """

    method: str = setting("auto", "The preset that selects the parts: ours, or one of the papers'.", choices=METHODS)
    input: InputSettings = InputSettings()
    frames: FrameSettings = FrameSettings()
    depth: DepthSettings = DepthSettings()
    lidar: LidarSettings = LidarSettings()
    laser: LaserSettings = LaserSettings()
    imu: ImuSettings = ImuSettings()
    wheels: WheelSettings = WheelSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    odometry: OdometrySettings = OdometrySettings()
    loops: LoopSettings = LoopSettings()
    map: MapSettings = MapSettings()
    by_frame: tuple[tuple[str, str, str, Any], ...] = ()

    @property
    def calibrates(self) -> bool:
        """Whether the rig is calibrated. The papers' estimators take it as given."""
        return self.calibration.enabled and self.odometry.estimator == "smoother"

    def uses_texture(self, label: str = "") -> bool:
        """Whether a camera's pictures are read. The papers' estimators have no use for them."""
        return bool(self.of("depth", label).texture) and self.odometry.estimator == "smoother"

    def label(self, sensor: str, frame: str, first: bool) -> str:
        """A further sensor's label is its frame. The first's is empty, or /FRAME if settings go by that frame."""
        if not first:
            return frame
        return f"/{frame}" if self._own(sensor, frame) else ""

    def of(self, sensor: str, label: str) -> Any:
        """The section of this kind of sensor, as it holds for the one with this label."""
        section = getattr(self, sensor)
        if not label:
            return section
        own = self._own(sensor, label.lstrip("/"))
        if is_first(label):
            return replace(section, **own)
        defaults = {field.name: field.default for field in fields(section) if field.name in _OF_THE_FIRST_ALONE}
        return replace(section, **(defaults | own))

    def _own(self, sensor: str, frame: str) -> dict[str, Any]:
        return {name: value for *owner, name, value in self.by_frame if owner == [sensor, frame]}


def is_first(label: str) -> bool:
    """Whether this is the label of the first sensor of a kind."""
    return not label or label.startswith("/")


def section_name(sensor: str, label: str) -> str:
    """What the names of one sensor's own settings begin with, such as `laser` or `laser.rear_laser`."""
    return f"{sensor}.{label.lstrip('/')}" if label else sensor
