"""Trajectories as other programs write them: tables, echoed ROS messages, and pose topics in bags."""

from pathlib import Path

from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.recordings.bags.files import bag_files
from planeslam_ros.recordings.trajectories import echo, tables
from planeslam_ros.recordings.trajectories.trajectory import Relations, Trajectory


def read_poses(path: Path, topic: str = "", flag: str = "a flag") -> Trajectory | Relations:
    """Whatever is at `path`, told by its content. `topic` chooses in a bag, and `flag` is how a user gives it."""
    notices = Notices()
    if (path.is_dir() or path.is_file()) and (files := bag_files(path, notices)):
        from planeslam_ros.recordings.trajectories.topics import read_topic

        return read_topic(path, files, topic, flag, notices)
    if path.is_dir():
        raise PlaneslamError(f"{path} is a folder without a bag or a trajectory.tum; name the trajectory's file")
    if path.exists() and not path.is_file():
        raise PlaneslamError(f"{path} is neither a file nor a folder; save the trajectory first")
    if topic:
        raise PlaneslamError(f"{path} is no bag, so it has no topic {topic}; leave out {flag}")
    return echo.read_echo(path) if echo.is_echo(path) else tables.read_table(path)
