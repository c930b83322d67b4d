"""The names of the coordinate frames."""

from dataclasses import dataclass

from planeslam_ros.settings.declaration import setting


@dataclass(frozen=True)
class FrameSettings:
    """The frames of REP 105."""

    base: str = setting(
        "base_link", "The robot's frame, whose poses are estimated; without a base_link, the wheels' child frame."
    )
    odom: str = setting("odom", "The frame that may drift but never jumps.")
    map: str = setting("map", "The frame that may jump but does not drift.")
