"""Which range sensors a paper's preset cannot work with. The launch files ask too, so this needs nothing from pip."""

from collections.abc import Collection

from planeslam_ros.errors import PlaneslamError


def check_preset(method: str, sensors: Collection[str], estimator: str = "front-end") -> None:
    """Refuse a method that can only be wrong with one of these sensors. `estimator` is `odometry.estimator`.

    `e-slam` chains the motions that the front end finds, and the laser's finds none: the robot would never move. Every
    other preset tracks with every sensor, and so does `e-slam` if its estimator is overridden.
    """
    if method == "e-slam" and estimator == "front-end" and "laser" in sensors:
        raise PlaneslamError(
            "the method e-slam follows a spinning lidar's corners and cannot track a 2D laser; "
            "use the method auto or rank-deficient"
        )
