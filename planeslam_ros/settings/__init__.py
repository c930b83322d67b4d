"""Every setting, declared once. `planeslam_ros.config` reads and checks them."""

from dataclasses import dataclass

from planeslam_ros.settings.declaration import setting
from planeslam_ros.settings.frames import FrameSettings
from planeslam_ros.settings.inertial import ImuSettings, WheelSettings
from planeslam_ros.settings.inputs import InputSettings
from planeslam_ros.settings.layers import MapSettings
from planeslam_ros.settings.mapping import LoopSettings
from planeslam_ros.settings.odometry import OdometrySettings
from planeslam_ros.settings.ranging import DepthSettings, LaserSettings, LidarSettings

METHODS = ("auto", "direct-depth", "imu-planes", "rank-deficient", "e-slam")


@dataclass(frozen=True)
class Settings:
    """All settings, by section. Make them with `config.load_settings`, which applies the method's preset."""

    method: str = setting("auto", "The preset that selects the parts: ours, or one of the papers'.", choices=METHODS)
    input: InputSettings = InputSettings()
    frames: FrameSettings = FrameSettings()
    depth: DepthSettings = DepthSettings()
    lidar: LidarSettings = LidarSettings()
    laser: LaserSettings = LaserSettings()
    imu: ImuSettings = ImuSettings()
    wheels: WheelSettings = WheelSettings()
    odometry: OdometrySettings = OdometrySettings()
    loops: LoopSettings = LoopSettings()
    map: MapSettings = MapSettings()
