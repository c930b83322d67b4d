"""Settings of the range sensors and their front ends."""

from dataclasses import dataclass

from planeslam_ros.settings.declaration import mount, setting

TIMINGS = (
    "auto",
    "driver",
    "none",
    "forwards-from-stamp",
    "forwards-to-stamp",
    "backwards-from-stamp",
    "backwards-to-stamp",
)


def _timing() -> str:
    return setting("auto", "When the beams were measured; auto finds it from how the scans fit.", choices=TIMINGS)


def _time_offset() -> float:
    return setting(0.0, "Added to this sensor's stamps, where its clock is not the others'.", "s", (-4e9, 4e9))


@dataclass(frozen=True)
class DepthSettings:
    """The depth camera."""

    mount: tuple[float, ...] = mount("camera's optical frame")
    time_offset: float = _time_offset()
    intrinsics: tuple[float, ...] = setting((), "fx fy cx cy; empty takes the recording's own.", "px", length=4)
    scale: float = setting(0.0, "Depth units in a metre; 0 takes the encoding's own.", "1/m", (0.0, 1e6))
    min_range: float = setting(0.4, "Nearer pixels are dropped.", "m", (0.05, 10.0))
    max_range: float = setting(4.5, "Farther pixels are dropped.", "m", (0.5, 30.0))
    voxel: float = setting(0.035, "Spacing of the thinned points at close range.", "m", (0.01, 0.5))
    texture: bool = setting(
        True, "Let the camera's infrared or colour image fill the directions that shape leaves free."
    )


@dataclass(frozen=True)
class LidarSettings:
    """The spinning lidar."""

    mount: tuple[float, ...] = mount("lidar")
    time_offset: float = _time_offset()
    timing: str = _timing()
    min_range: float = setting(0.4, "Nearer returns are dropped.", "m", (0.05, 10.0))
    max_range: float = setting(60.0, "Farther returns are dropped.", "m", (1.0, 300.0))
    voxel: float = setting(0.15, "Spacing of the thinned points.", "m", (0.02, 2.0))
    corner_tracking: bool = setting(False, "Keep only the wall mesh, and guess the motion from its corners (e-SLAM).")


@dataclass(frozen=True)
class LaserSettings:
    """The 2D laser."""

    mount: tuple[float, ...] = mount("laser")
    time_offset: float = _time_offset()
    timing: str = _timing()
    min_range: float = setting(0.02, "Nearer returns are dropped.", "m", (0.02, 10.0))
    max_range: float = setting(30.0, "Farther returns are dropped.", "m", (1.0, 300.0))
    clear_range: float = setting(5.0, "A beam that met nothing clears the grid this far.", "m", (0.0, 100.0))
