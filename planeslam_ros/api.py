"""The public Python names. They keep working from release to release; every other module may change."""

from planeslam_ros.config import load_settings
from planeslam_ros.errors import Notices, PlaneslamError
from planeslam_ros.mapping.mapper import Mapper
from planeslam_ros.odometry.outputs import Degeneracy, Estimate
from planeslam_ros.pipeline import Pipeline
from planeslam_ros.recordings import open_recording
from planeslam_ros.results.store import load_map
from planeslam_ros.results.writer import prepare_folder, write_results
from planeslam_ros.sensors.measurements import Camera, DepthImage, ImuSample, Picture, Scan, Sweep, WheelSample

__all__ = [
    "Camera",
    "Degeneracy",
    "DepthImage",
    "Estimate",
    "ImuSample",
    "Mapper",
    "Notices",
    "Picture",
    "Pipeline",
    "PlaneslamError",
    "Scan",
    "Sweep",
    "WheelSample",
    "load_map",
    "load_settings",
    "open_recording",
    "prepare_folder",
    "write_results",
]
