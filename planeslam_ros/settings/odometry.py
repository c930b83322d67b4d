"""Settings of odometry."""

from dataclasses import dataclass

from planeslam_ros.settings.declaration import setting

ESTIMATORS = ("smoother", "keyframe-icp", "plane-pairs", "facet-window", "front-end")


@dataclass(frozen=True)
class OdometrySettings:
    """Odometry."""

    estimator: str = setting("smoother", "What turns observations into poses; `method` sets it.", choices=ESTIMATORS)
    keyframe_distance: float = setting(0.5, "Travel that makes a keyframe.", "m", (0.05, 10.0))
    keyframe_angle: float = setting(0.35, "Turn that makes a keyframe.", "rad", (0.02, 3.0))
    window: int = setting(24, "Keyframes in the local map, which are also smoothed.", bounds=(2, 60))
    footprint: tuple[float, ...] = setting(
        (), "Points over this box of the base are dropped: least x, most x, least y, most y.", "m", length=4
    )
    self_filter: bool = setting(True, "Learn what rides with the range sensors, and leave it out.")
    projection: bool = setting(True, "plane-pairs: project the IMU's rotation where one plane pair is left.")
    null_space: str = setting(
        "soft",
        "facet-window: the constraint along directions that facets leave free.",
        choices=("soft", "hard", "none"),
    )
