"""Settings of the back end."""

from dataclasses import dataclass

from planeslam_ros.settings.declaration import setting


@dataclass(frozen=True)
class LoopSettings:
    """Loop closure."""

    enabled: bool = setting(True, "Close loops.")
    detector: str = setting("auto", "How places are recognised; `method` sets it.", choices=("auto", "ndt", "gestalt"))
