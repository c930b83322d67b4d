"""Settings of the IMU and the wheels."""

from dataclasses import dataclass

from planeslam_ros.settings.declaration import mount, setting


@dataclass(frozen=True)
class ImuSettings:
    """The IMU. The noise defaults suit a cheap MEMS unit."""

    enabled: bool = setting(True, "Use the IMU if there is one.")
    mount: tuple[float, ...] = mount("IMU")
    time_offset: float = setting(0.0, "Added to the IMU's stamps to get the range sensor's time.", "s", (-4e9, 4e9))
    negated: bool = setting(False, "The accelerometer reports gravity, the opposite of the specific force.")
    gyro_unit: str = setting("auto", "Unit of the rates; auto tells it from the data.", choices=("auto", "rad", "deg"))
    axes: str = setting("auto", "Whether y and z are reversed (ned) against the mount.", choices=("auto", "enu", "ned"))
    gyro_noise: float = setting(4e-4, "White noise density of the gyro.", "rad/s/sqrt(Hz)", (1e-6, 1.0))
    accel_noise: float = setting(4e-3, "White noise density of the accelerometer.", "m/s^2/sqrt(Hz)", (1e-5, 10.0))
    gyro_walk: float = setting(2e-5, "Random walk of the gyro's bias.", "rad/s/sqrt(s)", (0.0, 1.0))
    accel_walk: float = setting(1e-3, "Random walk of the accelerometer's bias.", "m/s^2/sqrt(s)", (0.0, 1.0))


@dataclass(frozen=True)
class WheelSettings:
    """Wheel odometry."""

    enabled: bool = setting(True, "Use wheel odometry if there is any.")
    time_offset: float = setting(0.0, "Added to their stamps to get the range sensor's time.", "s", (-4e9, 4e9))
    scale: float = setting(1.0, "True travel over the counted one.", bounds=(-1e3, 1e3))
    turn_scale: float = setting(1.0, "True turns over the counted ones.", bounds=(-1e3, 1e3))
    restarts: bool = setting(True, "Take a step that no base can drive for a new origin, as after a driver's restart.")
    distance_noise: float = setting(0.05, "Error after a metre of travel.", "m", (1e-4, 1.0))
    turn_noise: float = setting(0.08, "Heading error after a radian of turn or a metre of travel.", "rad", (1e-4, 1.0))
