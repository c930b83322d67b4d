"""The parameters that only the nodes have. The settings are parameters too."""

from dataclasses import dataclass, fields

from planeslam_ros.settings.declaration import Declaration, setting


@dataclass(frozen=True)
class Options:
    """None of them changes while a node runs."""

    config: str = setting("", "A settings file, as for `planeslam run --config`. Parameters override it.")
    colour: bool = setting(False, "Colour the map from colour/image, which must be registered to the depth.")
    sensor_number: int = setting(1, "Which sensor of its kind a front end serves.", bounds=(1, 99))
    further_sensors: str = setting("", "The front ends after the first of a kind, as in laser_2,laser_3.", listed=True)
    publish_tf: bool = setting(True, "Send odom to base. Unless this is given, a base that sends it takes over.")
    tf_tolerance: float = setting(0.5, "How far ahead map to odom is stamped, for nav2.", "s", (0.0, 10.0))
    output_dir: str = setting("", "Where the map and the results go; empty takes a new folder in results/.")
    resume: bool = setting(False, "Go on with the map.db in output_dir, if there is one.")
    map_file: str = setting("", "A stored map.db to continue, into a new file.")
    localize: bool = setting(False, "Only track in map_file.")
    initial_pose: tuple[float, ...] = setting((), "Where the robot starts in map_file: x y yaw.", "m, rad", length=3)
    recording: str = setting("", "What to play: anything that `planeslam run` reads.")
    speed: float = setting(1.0, "The pace of playing; 1 is the recording's own.", bounds=(0.01, 100.0))
    wait_for: str = setting("", "Nodes that must be ready before playing starts, with commas between.")


OPTIONS: dict[str, Declaration] = {field.name: field.metadata["declaration"] for field in fields(Options)}
